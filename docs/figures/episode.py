"""Draws episode.gif: the first episode of the demo's second table."""

from pathlib import Path

from PIL import Image, ImageDraw, ImageSequence

from evaluation import compare
from evaluation.reproduce.demo import SHOWCASES
from ndmapf_env.render.picture import font

WIDTH = 1500
TITLE_HEIGHT = 22
FILE = Path(__file__).with_suffix(".gif")

showcase = SHOWCASES[1]
results = compare(showcase.methods, [showcase.sampler(0)], episodes=1)
collisions = results.episodes.set_index("method")["collisions"]
titles = [f"{method} (collides)" if collisions[method] else method for method in results.methods]
results.replay(FILE, results.methods)

frames = []
with Image.open(FILE) as film:
    for frame in ImageSequence.Iterator(film):
        small = frame.convert("RGB").resize((WIDTH, WIDTH * film.height // film.width), Image.Resampling.BOX)
        sheet = Image.new("RGB", (WIDTH, small.height + TITLE_HEIGHT // 2), "white")
        sheet.paste(small, (0, TITLE_HEIGHT // 2))
        pen = ImageDraw.Draw(sheet)
        pen.rectangle((0, 0, WIDTH, TITLE_HEIGHT), "white")  # The replay's own titles are too small by now.
        for at, title in enumerate(titles):
            pen.text((at * WIDTH // len(titles) + 2, 2), title, "black", font(17))
        frames.append(sheet)
# One palette for all frames keeps the file small.
palette = frames[len(frames) // 4].quantize(255, Image.Quantize.FASTOCTREE)
frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
frames[0].save(FILE, save_all=True, append_images=frames[1:], duration=140, loop=0)
