"""`cellfree cpu`, `ap` and `keygen`: nodes started by hand."""

from json import dumps
from pathlib import Path
from typing import Annotated

import typer

from cellfree.cli import options
from cellfree.cli.running import run
from deploy.errors import InputError, as_bad_input


def cpu(
    bind: Annotated[str, typer.Option(metavar="ENDPOINT", help="Such as tcp://127.0.0.1:5555.")],
    scenario: options.ScenarioFile = None,
    settings: options.Settings = None,
    out: options.Out = None,
    json: options.Json = False,
    overwrite: options.Overwrite = False,
    capture: options.Capture = None,
    capture_payloads: options.CapturePayloads = False,
    key: options.Key = None,
    allow: options.Allow = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the CPU and the emulator. They wait for APs that you start with `cellfree ap`."""
    from deploy.analysis.network import build_network

    settings = [*(settings or []), f"fronthaul.bind={dumps(bind, ensure_ascii=False)}"]
    everyone = list(range(build_network(options.load_scenario(scenario, settings)).aps))
    settings.append(f"run.external_aps={everyone}")
    run(scenario, settings, out, json, overwrite, capture, capture_payloads, key, allow, insecure)


def ap(
    connect: Annotated[str, typer.Option(metavar="ENDPOINT", help="The CPU's endpoint.")],
    ap_id: Annotated[int, typer.Option("--id", min=0, max=2**31, help="This AP's id, from 0.")],
    key: options.Key = None,
    cpu_key: Annotated[
        Path | None, typer.Option(parser=options.path, metavar="FILE", help="The CPU's .key file.")
    ] = None,
    insecure: options.Insecure = False,
    plugin: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH", help="A scheme, estimator or codec to allow, by import path."),
    ] = None,
    listen: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="What to bind for a parent. Default: any port."),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="What a parent is to dial, if not that."),
    ] = None,
) -> None:
    """Run one AP until its CPU ends the run. It waits for a CPU that is not there yet."""
    from apnode.process import ApProcess
    from apnode.settings import NodeSettings
    from deploy.scenario.reading import anchored
    from protocol.transport import endpoints, keys
    from protocol.transport.operating_system import OperatingSystem
    from radio.runtime.plugins import load_plugin

    if (key is None) != (cpu_key is None) or (insecure and key):
        raise InputError("pass --key and --cpu-key together, and neither with --insecure.")
    plugins = tuple(
        anchored({"processing": {"scheme": path}}, Path.cwd())["processing"]["scheme"]
        for path in plugin or []
    )
    for path in plugins:
        load_plugin(path, "--plugin", ["MODULE:NAME", "FILE.py:NAME"])
    with as_bad_input():
        endpoints.require_dialable(connect, allow_zeros=insecure or key is not None)
        if listen is not None:
            endpoints.require_free(listen)
        if advertise is not None:
            endpoints.require_dialable(advertise)
        exposed = [end for end in (connect, listen) if end and not endpoints.is_local(end)]
        if exposed and key is None and not insecure:
            raise InputError(
                f"{exposed[0]} is beyond this machine, so it needs keys. Make them with "
                "`cellfree keygen` and pass --key and --cpu-key, or pass --insecure."
            )
        credentials = None
        if key is not None and cpu_key is not None:
            credentials = keys.Credentials(keys.read_secret(key), (keys.read_public(cpu_key),))
        settings = NodeSettings(ap_id, connect, credentials, plugins, True, listen, advertise)
        process = ApProcess(settings, OperatingSystem())
    process.run()


def keygen(
    names: Annotated[
        list[Path], typer.Argument(parser=options.path, metavar="NAME...", help="Such as keys/cpu.")
    ],
) -> None:
    """Make a CURVE key pair for each name. Hand out NAME.key, and keep NAME.key_secret."""
    from protocol.transport.keys import write_key_pair

    for name in names:
        try:
            with as_bad_input():
                public, secret = write_key_pair(name)
        except OSError as error:
            raise InputError(
                f"cannot write {name}.key: {error.strerror}. Choose another place."
            ) from None
        print(f"Wrote {public} (public) and {secret} (private).")
