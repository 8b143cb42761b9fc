"""What a page holds, read without a browser."""

import base64
import io
import json
import zlib
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from matplotlib.image import imread


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text, self.panes = [], [], "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if "data-pane" in (named := dict(attributes)):
            facts = json.loads(named["data-pane"])
            planes = np.frombuffer(zlib.decompress(base64.b64decode(named["data-levels"])), "u1")
            high, low = planes.reshape(-1, *facts["shape"])[:2].astype(int)
            levels = np.where((high & low) == 255, np.nan, 256 * high + low)
            self.panes.append(facts["least"] + facts["step"] * levels)

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        data = (link.removeprefix("data:image/png;base64,") for link in self.links)
        return [imread(io.BytesIO(base64.b64decode(text, validate=True))) for text in data]


def page_at(path):
    return Page(Path(path).read_text(encoding="utf-8"))
