"""Steer a running network. Run it with: python examples/steering.py"""

from cellfree import Scenario, Testbed

scenario = Scenario(network={"aps": 8, "ues": 4}, run={"direction": "uplink"})


def show(name, result):
    uplink = result.uplink
    print(
        f"{name:14} worst SE {min(uplink.se_measured):.2f}, {uplink.consumed_w:.1f} W, "
        f"set-up {result.fronthaul.setup.payload_bytes} bytes"
    )


with Testbed(scenario) as testbed:
    show("at first", testbed.step(300))

    testbed.update({"uplink.power": "max_min"})
    show("max-min powers", testbed.step(300))

    testbed.update({"network.asleep": [1, 4]})
    show("two APs asleep", testbed.step(300))
