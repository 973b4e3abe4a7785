from gridtwin.troubles import LASTS_S, Troubles


def test_a_loss_shows_for_a_while_and_is_logged_once_and_a_state_stands_until_cleared(caplog):
    now_s = [0.0]
    troubles = Troubles(lambda: now_s[0])
    troubles.stand("disk", "Full.")
    for words in ("Lost one.", "Lost two."):
        troubles.note("loss", words)
    assert (troubles.current(), caplog.messages) == ("Full. Lost two.", ["Full.", "Lost one."])
    now_s[0] = LASTS_S
    assert troubles.current() == "Full."
    troubles.clear("disk")
    assert troubles.current() is None
