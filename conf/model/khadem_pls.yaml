name: khadem_pls
components: 16
