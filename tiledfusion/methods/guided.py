from tiledfusion.methods.nlvd import Nlvd


class Guided(Nlvd):
    name = "guided"
