"""The figures of a comparison: how each is headed, printed and explained."""

from dataclasses import dataclass

from tiledfusion.quality.faults import BLACK_LIMIT, HALO_LIMIT, SMEAR_LIMIT


@dataclass(frozen=True)
class FigureColumn:
    heading: str
    form: str
    meaning: str
    higher_is_better: bool = False


ARTEFACTS = {
    "halo": FigureColumn(
        "Halo", ".3f", f"Error round edges, over the pan's detail. Above {HALO_LIMIT:g} is ringing."
    ),
    "black": FigureColumn(
        "Black (%)", ".2f", f"Pixels with a band at or below 0. Above {BLACK_LIMIT:g}% is a fault."
    ),
    "smear": FigureColumn(
        "Smear (%)",
        ".1f",
        f"Pixels that look painted, with far less texture than bth gives them. Above "
        f"{SMEAR_LIMIT:g}% is a fault.",
    ),
    "colour_noise": FigureColumn(
        "Colour noise", ".1f", "Mottle: how far a pixel's colour is from its neighbours'."
    ),
    "drift": FigureColumn("Drift (%)", ".2f", "How far the colours of wide areas left the MS's."),
}
CLASSICAL = {
    "rmse": FigureColumn("RMSE", ".4g", "The typical error from the truth, in the MS's values."),
    "ergas": FigureColumn("ERGAS", ".3f", "That error, relative to each band's brightness."),
    "sam": FigureColumn("SAM (°)", ".3f", "The error of colour alone, as an angle."),
    "uiqi": FigureColumn("UIQI", ".4f", "Each band's local likeness to the truth, up to 1.", True),
    "q2n": FigureColumn("Q2n", ".4f", "That likeness, for all bands together.", True),
    "d_lambda": FigureColumn("D_λ", ".4f", "How much the bands' likeness to one another changed."),
    "d_s": FigureColumn("D_s", ".4f", "How much each band's likeness to the pan changed."),
    "qnr": FigureColumn("QNR", ".4f", "D_λ and D_s in one, up to 1. It can favour blur.", True),
    "hqnr": FigureColumn("HQNR", ".4f", "As QNR, but colours are checked against the MS.", True),
}
COLUMNS = ARTEFACTS | CLASSICAL | {"seconds": FigureColumn("Time (s)", ".2f", "")}
