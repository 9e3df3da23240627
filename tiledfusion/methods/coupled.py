from tiledfusion.methods.nlvd import Nlvd


class Nlv(Nlvd):
    name = "nlv"


class Pxs(Nlvd):
    name = "pxs"
