"""Finds plugins and looks up what they offer. A broken one is named and does not stop the rest."""

from __future__ import annotations

import importlib
import importlib.util
import inspect
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import pluggy

from mor_plugins import hooks
from mor_plugins.contracts import Exporter, Reader, Reducer, Simulator
from mor_plugins.errors import InputError, Location, MorError, PluginError
from mor_plugins.errors import unknown as unknown
from mor_plugins.guards import guarded
from mor_plugins.systems.multiport import Multiport

log = logging.getLogger(__name__)

# Plugin files, for worker processes to load as well.
FILES_VARIABLE = "MOR_PLUGIN_FILES"
_OFFERS: dict[str, tuple[Any, str]] = {
    "mor_reducers": (Reducer, "method"),
    "mor_simulators": (Simulator, "simulator"),
    "mor_readers": (Reader, "input format"),
    "mor_exporters": (Exporter, "output format"),
}
_HOOKS = [name for name in vars(hooks) if name.startswith("mor_")]
_OUR_PACKAGES = ("mor_plugins.", "adapters.")


@dataclass(eq=False)
class _Plugin:
    """What pluggy is given: it holds the hooks of `source` as they were, whatever is reloaded.

    `origin` is the same for every version of a plugin: its file, or its module's or class's name.
    """

    name: str
    source: object
    origin: str
    installed: bool = False

    def may_replace(self, other: _Plugin) -> bool:
        return self.origin == other.origin and not other.installed

    def supersedes(self, other: _Plugin) -> bool:
        """Whether this is a new version of `other`, and not another object of the same make."""
        is_sibling = "<locals>" in self.origin or (
            type(self.source) is type(other.source)
            and not isinstance(self.source, type | ModuleType)
        )
        return self.source is other.source or (self.may_replace(other) and not is_sibling)


class _Registry:
    def __init__(self) -> None:
        self.manager = pluggy.PluginManager(hooks.PROJECT)
        self.manager.add_hookspecs(hooks)
        self.plugins: list[_Plugin] = []
        self.modules: set[str] = set()
        self.offers: dict[str, dict[str, Any]] = {hook: {} for hook in _OFFERS}
        self.owners: dict[str, dict[str, _Plugin]] = {hook: {} for hook in _OFFERS}
        self.problems: list[str] = []

    def load(self, name: str, load: Callable[[], object], origin: str, installed: bool) -> None:
        try:
            self.add(_Plugin(name, _imported(name, load), origin, installed))
        except PluginError as error:
            self.report(error)

    def report(self, error: PluginError) -> None:
        self.problems.append(str(error))
        log.warning("%s", error)

    def add(self, plugin: _Plugin) -> None:
        """Take all that `plugin` offers, in place of its earlier version, or change nothing."""
        if any(other.installed and other.source is plugin.source for other in self.plugins):
            return
        before = self.plugins
        try:
            self._take_hooks(plugin)
            self._use([*(other for other in before if not plugin.supersedes(other)), plugin])
            while rival := self._rival(plugin):
                self._use([other for other in self.plugins if other is not rival])
            modules = self._ask("mor_modules") if hasattr(plugin, "mor_modules") else []
            self._gather(plugin, {*before} ^ {*self.plugins})
        except Exception as error:
            self._use(before)
            cause = error if isinstance(error, PluginError) else _describe(error)
            raise PluginError(f"plugin {plugin.name} was not loaded: {cause}") from error
        for module in modules:
            if module not in self.modules:
                self.modules.add(module)
                load = partial(importlib.import_module, module)
                self.load(module, load, module, plugin.installed)

    def _take_hooks(self, plugin: _Plugin) -> None:
        for name in dir(plugin.source):
            is_marked = self.manager.parse_hookimpl_opts(plugin.source, name) is not None
            if is_marked and name not in _HOOKS:
                raise PluginError(unknown("hook", name, _HOOKS))
            if name in _HOOKS and not is_marked:
                raise PluginError(f"{name} lacks the decorator @mor_plugins.hookimpl")
            if is_marked:
                setattr(plugin, name, getattr(plugin.source, name))

    def _use(self, plugins: list[_Plugin]) -> None:
        """Have pluggy call just these, as if they had been registered in this order."""
        if plugins[:-1] != self.plugins:
            for plugin in self.manager.get_plugins():
                self.manager.unregister(plugin)
        self.plugins = plugins
        for plugin in plugins:
            if not self.manager.is_registered(plugin):
                self.manager.register(plugin, f"{plugin.name}@{id(plugin)}")

    def _ask(self, hook: str) -> list[Any]:
        """What all plugins offer, in pluggy's order."""
        items: list[Any] = []
        for found in getattr(self.manager.hook, hook)():
            items += found if isinstance(found, Iterable) else [found]
        return items

    def _rival(self, plugin: _Plugin) -> _Plugin | None:
        """An earlier plugin that must go for `plugin` to have its names, where that is allowed."""
        for hook, (kind, noun) in _OFFERS.items():
            names = set()
            for item in self._ask(hook) if hasattr(plugin, hook) else ():
                if not isinstance(item, kind):
                    raise PluginError(f"{hook} gave a {type(item).__name__}, not a {kind.__name__}")
                if item.name in names:
                    owner = self.owners[hook].get(item.name)
                    if owner is None or owner not in self.plugins:
                        raise PluginError(f"the {noun} name {item.name!r} is offered twice")
                    if not plugin.may_replace(owner):
                        raise PluginError(f"the {noun} name {item.name!r} is taken by {owner.name}")
                    return owner
                names.add(item.name)
        return None

    def _gather(self, newest: _Plugin, changed: set[_Plugin]) -> None:
        """Ask again for what the `changed` plugins bear on. New names are those of `newest`."""
        offers, owners = dict(self.offers), dict(self.owners)
        for hook in _OFFERS:
            if not any(hasattr(plugin, hook) for plugin in changed):
                continue
            offers[hook], owners[hook] = {}, {}
            for item in self._ask(hook):
                owner = self.owners[hook].get(item.name, newest)
                owner = owners[hook][item.name] = newest if owner in changed else owner
                is_evident = owner.name == item.name or owner.origin.startswith(_OUR_PACKAGES)
                offers[hook][item.name] = guarded(item, "" if is_evident else owner.name)
        self.offers, self.owners = offers, owners


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _imported(name: str, load: Callable[[], object]) -> object:
    try:
        return load()
    except (Exception, SystemExit) as error:
        raise PluginError(f"plugin {name} failed to import: {_describe(error)}") from error


def _import_file(path: Path) -> object:
    """The file as a module. It is run again only if its text has changed."""
    name, text = f"mor_plugin_{path.stem}", path.read_bytes()
    while name in sys.modules and sys.modules[name].__file__ != str(path):
        name += "_"
    if getattr(sys.modules.get(name), "__mor_text__", None) == text:
        return sys.modules[name]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise ImportError("not a Python file")
    earlier = sys.modules.get(name)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    vars(module)["__mor_text__"] = text
    try:
        # Python's own cache would miss an edit within the same second.
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        if earlier:
            sys.modules[name] = earlier
        raise
    return module


def _plugin_files() -> list[str]:
    return [file for file in os.environ.get(FILES_VARIABLE, "").split(os.pathsep) if file]


@cache
def _registry() -> _Registry:
    registry = _Registry()
    points = {point.value: point for point in entry_points(group=hooks.PROJECT)}
    # Ours come first, so that a stranger cannot take their names.
    for name in sorted(points, key=lambda name: (not name.startswith(_OUR_PACKAGES), name)):
        registry.load(name, points[name].load, name, installed=True)
    for path in map(Path, _plugin_files()):
        registry.load(path.name, partial(_import_file, path), str(path), installed=False)
    return registry


def register(plugin: object) -> None:
    """Add a plugin without packaging it.

    plugin  A module or an object with hooks, the path of a Python file, or one `Reducer`,
            `Simulator`, `Reader` or `Exporter`. One that breaks its contract is a `PluginError`.

    Registering it again replaces it: an edited file, a reloaded module, a redefined class, or a
    `Reducer` or the like of the same name. The names of other plugins stay taken.
    """
    registry = _registry()
    if isinstance(plugin, str | os.PathLike):
        path = Path(plugin).resolve()
        if not path.is_file():
            raise InputError("no such plugin file", Location(str(plugin)))
        module = _imported(path.name, partial(_import_file, path))
        registry.add(_Plugin(path.name, module, str(path)))
        os.environ[FILES_VARIABLE] = os.pathsep.join(dict.fromkeys([*_plugin_files(), str(path)]))
        return
    if isinstance(item := plugin, Reducer | Simulator | Reader | Exporter):
        hook = next(hook for hook, (kind, _) in _OFFERS.items() if isinstance(item, kind))
        holder = type(item.name, (), {hook: hooks.hookimpl(lambda: [item])})
        registry.add(_Plugin(item.name, holder, f"{hook}:{item.name}"))
    elif isinstance(plugin, ModuleType):
        origin = getattr(plugin, "__file__", None) or plugin.__name__
        registry.add(_Plugin(plugin.__name__, plugin, origin))
    else:
        kind = plugin if isinstance(plugin, type) else type(plugin)
        registry.add(_Plugin(kind.__name__, plugin, f"{kind.__module__}.{kind.__qualname__}"))


@contextmanager
def temporarily(reducer: Reducer) -> Iterator[None]:
    """Offer `reducer` within the block, in place of any method of its name."""
    registry = _registry()
    before = registry.offers["mor_reducers"]
    registry.offers["mor_reducers"] = before | {reducer.name: reducer}
    try:
        yield
    finally:
        registry.offers["mor_reducers"] = before


def offers(hook: str) -> dict[str, Any]:
    """Everything offered through a hook such as "mor_reducers", by name."""
    return dict(sorted(_registry().offers[hook].items()))


def owner(hook: str, name: str) -> str:
    return _registry().owners[hook][name].name


def report(error: PluginError) -> None:
    """Warn of a plugin that could not be registered, and carry on without it."""
    _registry().report(error)


def problems() -> list[str]:
    """Why each plugin that is installed but missing was not loaded."""
    return list(_registry().problems)


def _find(hook: str, name: str) -> Any:
    if name not in (found := _registry().offers[hook]):
        raise unknown(_OFFERS[hook][1], name, found)
    return found[name]


def reducer(name: str) -> Reducer:
    return _find("mor_reducers", name)


def simulator(name: str) -> Simulator:
    return _find("mor_simulators", name)


def reader(name: str) -> Reader:
    return _find("mor_readers", name)


def exporter(name: str) -> Exporter:
    return _find("mor_exporters", name)


def _by_suffix(hook: str, path: Path) -> Any:
    """The format with the longest suffix that fits, compressed or not. SPICE has no fixed one."""
    name = path.name.lower()
    names = name, name.removesuffix(".gz").removesuffix(".bz2")
    fits = {
        suffix: item
        for item in reversed(_registry().offers[hook].values())
        for suffix in item.suffixes
        if any(candidate.endswith(suffix.lower()) for candidate in names)
    }
    return fits[max(fits, key=len)] if fits else _find(hook, "spice")


def reader_for(path: Path) -> Reader:
    return _by_suffix("mor_readers", path)


def exporter_for(path: Path) -> Exporter:
    return _by_suffix("mor_exporters", path)


def _first(hook: str, **arguments: Any) -> Any:
    """The first answer to a hook. A plugin that raises is named."""
    caller = getattr(_registry().manager.hook, hook)
    try:
        return caller(**arguments)
    except (MorError, MemoryError):
        raise
    except Exception as error:
        names = {}
        for impl in caller.get_hookimpls():
            names[getattr(inspect.unwrap(impl.function), "__code__", None)] = impl.plugin.name
        who = hook
        # The error passes through every wrapper, so the innermost plugin is the one at fault.
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_code in names:
                who = f"{hook} of plugin {names[frame.f_code]}"
        raise PluginError(f"{who} raised {_describe(error)}") from error


def render(model: Multiport, prefix: str, dialect: str = "ngspice") -> list[str]:
    """`model` as the flat SPICE lines that an export in `dialect` would hold."""
    lines = _first("mor_render", model=model, prefix=prefix, dialect=dialect)
    if lines is None:
        raise PluginError("the SPICE adapter is not loaded")
    return list(lines)


def convert(result: object, target: str) -> Any:
    converted = _first("mor_convert", result=result, target=target.lower())
    if converted is None:
        raise InputError(f"no plugin converts a {type(result).__name__} to {target!r}")
    return converted


def adopt(source: object) -> Any:
    """Another library's object in our terms. Anything else comes back as it is."""
    adopted = _first("mor_adopt", source=source)
    return source if adopted is None else adopted
