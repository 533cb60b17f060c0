import numpy as np
import pytest
from PIL import Image

from tests.encoders.tiny import picture, save_pictures
from torchcp.encoders import list_images, read_image


def distance(first, second):
    return np.abs(np.asarray(first, dtype=float) - np.asarray(second, dtype=float)).mean()


@pytest.mark.parametrize(
    ("mode", "kind"),
    [("CMYK", "JPEG"), ("P", "GIF"), ("RGBA", "PNG"), ("RGB", "WEBP"), ("CMYK", "TIFF")],
)
def test_colour_modes_give_the_picture_whatever_the_extension(tmp_path, mode, kind):
    picture(0).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / "a.jpg", kind)
    assert distance(read_image(tmp_path / "a.jpg"), picture(0)) < 6


@pytest.mark.parametrize(
    ("dtype", "scale", "name"),
    [("u1", 1, "a.png"), ("<u2", 257, "a.png"), (">u2", 257, "a.tif"), ("f4", 1 / 255, "a.tif")],
)
def test_grey_of_any_depth_keeps_its_shades(tmp_path, dtype, scale, name):
    grey = picture(0).convert("L")
    Image.fromarray((np.asarray(grey, dtype=float) * scale).astype(dtype)).save(tmp_path / name)
    assert distance(read_image(tmp_path / name), grey.convert("RGB")) < 0.1


@pytest.mark.parametrize(
    ("mode", "options"), [("RGBA", {}), ("LA", {}), ("P", {"transparency": 0})]
)
def test_transparent_parts_are_white(tmp_path, mode, options):
    Image.new(mode, (4, 4)).save(tmp_path / "a.png", **options)
    assert read_image(tmp_path / "a.png").getpixel((0, 0)) == (255, 255, 255)


def test_a_photograph_taken_sideways_is_upright(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture(0).rotate(90, expand=True).save(tmp_path / "a.jpg", exif=exif, quality=95)
    assert distance(read_image(tmp_path / "a.jpg"), picture(0)) < 4


def test_unreadable_files_are_named(tmp_path):
    picture(0).save(tmp_path / "whole.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "whole.jpg").read_bytes()[:-200])
    (tmp_path / "empty.png").touch()
    Image.new("L", (1000, 1)).save(tmp_path / "strip.png")
    for name in ("cut.jpg", "empty.png", "strip.png", "absent.jpg"):
        with pytest.raises(ValueError, match=name):
            read_image(tmp_path / name)


def test_listing_finds_pictures_and_passes_over_the_rest(tmp_path):
    save_pictures(tmp_path, ["b/deep/é 1.JPG", "a.png", ".hidden/c.png", "__MACOSX/d.png"])
    picture(0).save(tmp_path / "no extension", "JPEG")
    for name in (".DS_Store", "._a.png", "Thumbs.db", "notes.txt"):
        (tmp_path / name).write_text("P1 is not a picture")
    (tmp_path / "b/loop").symlink_to(tmp_path)
    assert list_images(tmp_path) == ["a.png", "b/deep/é 1.JPG", "no extension"]


def test_a_folder_without_pictures_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="holds no images"):
        list_images(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        list_images(tmp_path / "absent")


def test_a_draft_is_smaller_but_no_smaller_than_asked(tmp_path):
    Image.new("RGB", (1600, 1200), "red").save(tmp_path / "large.jpg")
    assert read_image(tmp_path / "large.jpg", draft=200).size == (400, 300)
    assert read_image(tmp_path / "large.jpg").size == (1600, 1200)
