"""NTP-like exchanges whose packets wait in queues."""

from decimal import Decimal

import numpy as np
import pytest

import syncloc
from syncloc.cli.display import show_result

START_S = 3_990_000_000


def offset_s(time_s):
    return 0.25 + 20e-6 * time_s


@pytest.mark.parametrize("waits_s", [(20e-3, 1e-3), (1e-3, 20e-3), (10e-3, 10e-3)])
def test_the_quickest_exchanges_give_the_offset(tmp_path, capsys, waits_s):
    rng, lines = np.random.default_rng(1), ["from,to,t1,t2,t3,t4"]
    for sent_s in 8.0 * np.arange(40):
        up_s, down_s = 5e-3 + rng.exponential(waits_s)
        came_s, back_s = sent_s + up_s, sent_s + up_s + 50e-6 + down_s
        stamps_s = sent_s + offset_s(sent_s), came_s, came_s + 50e-6, back_s + offset_s(back_s)
        cells = (str(START_S + Decimal(f"{it:.9f}")) for it in stamps_s)
        lines.append(",".join(["client", "server", *cells]))
    (tmp_path / "exchanges.csv").write_text("\n".join(lines) + "\n")
    (tmp_path / "nodes.csv").write_text("id,x,y,master\nserver,0,0,1\n")
    result = syncloc.solve(tmp_path / "exchanges.csv", nodes=tmp_path / "nodes.csv")
    client = result.nodes[1]
    error_s = client.clock.offset_ps / 1e12 - offset_s(client.clock.at_ps / 1e12 - START_S)
    assert abs(error_s) < 1e-3 < client.clock.offset_sigma_ps / 1e12 < 3e-3
    assert abs(client.clock.skew_ppm - 20) < 3 * client.clock.skew_sigma_ppm
    assert client.status == "unlocated" and not result.warnings and not result.set_aside
    show_result(result, as_json=False, out=None, nodes=True)
    assert f"{client.clock.offset_ps / 1e12:.4f} ± 0.00" in capsys.readouterr().out
