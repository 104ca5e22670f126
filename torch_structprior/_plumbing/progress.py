"""A progress bar for long work, on standard error if that is a terminal."""

from tqdm import tqdm

PATIENCE = 2.0  # seconds before a bar appears, so that short work prints nothing


def progress_bar(description: str, total: float) -> tqdm:
    style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
    return tqdm(
        desc=description, total=total, bar_format=style, delay=PATIENCE, leave=False, disable=None
    )
