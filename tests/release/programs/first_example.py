import glucofed

model = glucofed.load_model("run/model")  # without a folder: the starter model
patient = glucofed.read_patient("patient.csv")

personal = glucofed.personalize(model, patient)
glucofed.save_model(personal, "personal")

result = glucofed.forecast(personal, patient)
print(result.origin, result.path.head(), result.risk)

scored = glucofed.backtest(personal, patient, test_only=True)
print((scored.forecast - scored.actual).abs().groupby(scored.horizon_min).mean())
