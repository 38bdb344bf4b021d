"""A hook of MkDocs, which makes the README the site's front page."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File


def on_files(files: Any, config: Any) -> Any:
    text = (Path(config.config_file_path).parent / "README.md").read_text(encoding="utf-8")
    # What lies outside the manual is not on the site.
    text = re.sub(r"\[([^]]+)]\((?!docs/|http)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files
