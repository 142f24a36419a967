"""One exchange: a request goes to the sites, and the total of their replies comes back."""
