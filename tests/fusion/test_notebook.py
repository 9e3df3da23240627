"""What a user sees in a notebook's cell."""

import pytest
from support import scenes

import tiledfusion as tf


def test_a_notice_points_at_the_users_line():
    pan, ms = scenes.pair(*scenes.counts())
    flat = [(image * 0 + 100).expand_dims(time=[0, 1]) for image in (pan, ms)]
    for images in flat, [image[0] for image in flat]:
        with pytest.warns(tf.TiledFusionWarning, match="Too little texture") as notices:
            tf.calibrate(*images)
        ours = [notice for notice in notices if notice.category is tf.TiledFusionWarning]
        assert {notice.filename for notice in ours} == {__file__}
