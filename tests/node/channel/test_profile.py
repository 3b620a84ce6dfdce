import numpy as np

from node.channel.profile import Profile
from protocol.frames import EVERYONE, Frame, packets_of


def test_a_dw1000_packet_lasts_as_its_symbols_and_bits_do():
    assert np.rint(Profile().packet_ns(np.array([12, 127])) / 1000).tolist() == [178, 315]
    steps_ns = np.diff(Profile().packet_ns(np.array([40, 41, 42])))  # 330 bits end in byte 42
    assert np.rint(steps_ns / 128.21).tolist() == [8, 8 + 48]


def test_a_long_frame_pays_for_a_preamble_in_each_packet():
    profile, frame = Profile(), Frame(3, EVERYONE, 9, {4: bytes(400)})
    packets = packets_of(np.array([3]), np.array([EVERYONE]), 9, [np.array([400])], 127)
    assert packets.size_bytes.tolist() == [127, 127, 127, 92]
    assert profile.frame_ns(frame) == profile.frames_ns(packets)[0]
    assert abs(profile.frame_ns(frame) / 1000 - (3 * 315 + 273)) < 1.5
    assert profile.frame_ns(Frame(3, EVERYONE, 9, {})) == 0
