"""Hooks that let MkDocs build the manual from pages and docstrings that are also read in the repository."""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[)#])")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".toml": "toml", ".h": "cpp"}

# The site has a page in this folder for each file outside docs/ that the manual links to, such as an example script.
COPIES = "repository/"


class ExampleSections(griffe.Extension):
    """Shows the `Example:` section of a docstring as code, which griffe does only for the heading `Examples:`."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


class PublicSignatures(griffe.Extension):
    """Leaves the private fields of a public dataclass out of its signature and its `Args:`."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for name in pkg.exports or ():
            if pkg[str(name)].target_path.startswith("torchsde."):
                continue
            member = pkg[str(name)].final_target
            if "dataclass" in member.labels and member.docstring:
                public = [each for each in member.parameters if not each.name.startswith("_")]
                member["__init__"].parameters = griffe.Parameters(*public)
                member.docstring.value = re.sub(r"(?m)^    _\w+: .*\n(        .*\n)*", "", member.docstring.value)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add a page for each file outside docs/ that a page links to."""
    unread = [(f"docs/{file.src_uri}", file.content_string) for file in files.documentation_pages()]
    while unread:
        source, text = unread.pop()
        for link in RELATIVE_LINK.findall(text):
            target = _resolve(link, source)
            if _needs_copy(target) and files.get_file_from_path(_uri(target)) is None:
                page = _as_markdown(target)
                files.append(File.generated(config, _uri(target), content=page, inclusion=InclusionLevel.NOT_IN_NAV))
                unread.append((target, page))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Point each link at the place that its target has in the site. MkDocs then reports those that are broken."""
    uri = page.file.src_uri
    source = uri.removeprefix(COPIES) if uri.startswith(COPIES) else f"docs/{uri}"

    def redirect(link: re.Match[str]) -> str:
        target = _resolve(link[0], source)
        return posixpath.relpath(_uri(target), posixpath.dirname(uri) or ".") if (ROOT / target).is_file() else link[0]

    return RELATIVE_LINK.sub(redirect, markdown)


def _resolve(link: str, source: str) -> str:
    """Return the path in the repository that a link in the file `source` leads to."""
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _needs_copy(path: str) -> bool:
    return (ROOT / path).is_file() and (not path.startswith("docs/") or path.endswith(".py"))


def _uri(path: str) -> str:
    """Return the path in the site's sources of a file in the repository."""
    return f"{COPIES}{path.removesuffix('.md')}.md" if _needs_copy(path) else path.removeprefix("docs/")


def _as_markdown(path: str) -> str:
    file = ROOT / path
    text = file.read_text(encoding="utf-8")
    return text if file.suffix == ".md" else f"# `{path}`\n\n````{LANGUAGES.get(file.suffix, 'text')}\n{text}````\n"
