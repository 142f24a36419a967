"""Two losses, compared on generated patients by the table over all runs."""

from glucofed_simulations import multirun

if __name__ == "__main__":
    cohort = ("synthetic.patients=3", "synthetic.days=7")
    table = multirun("model.loss=mse,gmse", *cohort, "preset=fast", "out=runs/sweep", "overwrite=true")
    print("RMSE in mg/dL on synthetic data")
    print(table.query("variant == 'personal'").pivot(index="model.loss", columns="horizon_min", values="rmse").round(1))
