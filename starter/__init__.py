"""`make starter`: training the model that ships in the package, and scoring its recipe on unseen cohorts."""
