defaults:
  - /model@members.mirshekarian: mirshekarian
  - /model@members.meijner: meijner
  - /model@members.sun: sun
  - _self_

name: mms
