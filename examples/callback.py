"""A callback that prints the error after each round, and where the report is."""

from glucofed_simulations import Callback, simulate


class Printer(Callback):
    def on_round_end(self, round, metrics):
        print(f"Round {round}: {metrics['lstm/validation_rmse_60']:.1f} mg/dL on synthetic data")

    def on_run_end(self, metrics, folder):
        print(f"Report: {folder / 'report.html'}" if metrics else "The run has failed.")


if __name__ == "__main__":
    cohort = ("synthetic.patients=3", "synthetic.days=7")
    settings = ("model=lstm", "preset=fast", "rounds=4", "out=runs/callback", "overwrite=true")
    simulate(*cohort, *settings, callbacks=[Printer()])
