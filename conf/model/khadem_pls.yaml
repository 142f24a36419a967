# The linear learner of khadem: partial least squares on all steps.
name: khadem_pls
components: 16  # the number of components
