"""Which models a site uses: comparing a candidate with the model in use, the versions kept, and going back."""
