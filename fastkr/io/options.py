"""The keywords of `Scan`, from which the command makes its flags."""

from fastkr.io.readers.table import known_formats
from fastkr.options import Option

ANGLES = Option("angles", "a list of degrees, or an array in the input", metavar="FILE")
INPUT_HELP = known_formats()

SCAN_OPTIONS = (
    ANGLES,
    Option("flats", "a file, a folder, or an array in the input", metavar="PATH"),
    Option("darks", "likewise", metavar="PATH"),
    Option(
        "dataset", "the array, NXtomo entry or channel, if the input has several", metavar="NAME"
    ),
    Option("axes", "of the stored array, such as y:theta:x or x:theta", metavar="ORDER"),
    Option("raw", "of headerless files, such as 360x512x640,uint16", metavar="SHAPE,TYPE[,OFFSET]"),
    Option("columns", "only these detector columns; centres then count from A", metavar="A:B"),
)
