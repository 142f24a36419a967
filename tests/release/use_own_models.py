"""Takes a patient's file and model folders. Prints each model's forecast, as stored and once personalised."""

import json
import sys

import glucofed

patient, paths = glucofed.read_patient(sys.argv[1]), {}
for folder in sys.argv[2:]:
    model = glucofed.load_model(folder)
    variants = {"stored": model, "personalised": glucofed.personalize(model, patient)}
    paths[model.name] = {
        name: glucofed.forecast(each, patient).path.glucose_mg_dl.tolist() for name, each in variants.items()
    }
print(json.dumps(paths))
