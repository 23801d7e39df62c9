"""A broker and a simulator, as a process that a test can always end.

It steps by 10 s, and its reactive load is 1 var for each second gone. It prints the broker's
address, and at the end each site's setpoints in var by time.
"""

import json
import select
import socket
import sys

import helics

NAMES = ("inverter", "load", "voltage")


def simulate(sites, until_s, pause_at_s=None, error=None):
    """At `pause_at_s` it says so, and waits for a byte of input. A second byte ends the run."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = f"-f {len(sites) + 1} --local_interface=127.0.0.1 --port={port} --loglevel=no_print"
    broker = helics.helicsCreateBroker("tcp_ss", "", options)
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, "tcp_ss")
    helics.helicsFederateInfoSetBroker(info, f"127.0.0.1:{port}")
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = helics.helicsCreateValueFederate("feeder", info)
    say(f"127.0.0.1:{port}")
    outputs = {
        (site, name): federate.register_global_publication(f"feeder/{site}/{name}", "complex")
        for site in sites
        for name in NAMES
    }
    inputs = {site: federate.register_subscription(f"kernelvar/{site}/setpoint") for site in sites}
    seen = {site: {0: 0.0} for site in sites}

    def publish(time_s):
        for (site, name), output in outputs.items():
            values = complex(6000, seen[site][time_s]), complex(2000, time_s), 230j
            helics.helicsPublicationPublishComplex(output, values[NAMES.index(name)])

    for each in inputs.values():
        helics.helicsInputSetDefaultDouble(each, 0.0)
    helics.helicsFederateEnterInitializingMode(federate)
    publish(0)
    helics.helicsFederateEnterExecutingMode(federate)
    for time_s in range(10, until_s + 1, 10):
        is_last = select.select([sys.stdin], [], [], 0)[0]
        helics.helicsFederateRequestTime(federate, time_s)
        for site, each in inputs.items():
            seen[site][time_s] = helics.helicsInputGetDouble(each)
        publish(time_s)
        if is_last:
            break
        if time_s == pause_at_s:
            say("paused")
            sys.stdin.read(1)
    if error:
        helics.helicsFederateGlobalError(federate, 1, error)
    helics.helicsFederateDisconnect(federate)
    say(seen)
    helics.helicsBrokerWaitForDisconnect(broker, 200_000)


def say(message):
    """On standard error, since HELICS logs to standard output."""
    print(json.dumps(message), file=sys.stderr, flush=True)


if __name__ == "__main__":
    simulate(**json.loads(sys.argv[1]))
