"""What `fastgnet.qbd`, `fastgnet.mg1` and `fastgnet.gm1` share."""
