package nfs4

import (
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

func TestUniversalAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1.8.1": "192.0.2.1:2049", "2001:db8::1.0.1": "[2001:db8::1]:1", "::ffff:192.0.2.1.1.0": "192.0.2.1:256",
		"": "", "8.1": "", "192.0.2.1": "", "192.0.2.1.256.1": "", "192.0.2.1.8.-1": "", "host.8.1": "",
	} {
		wanted, _ := netip.ParseAddrPort(want)
		if got := parseUniversal(text); got.IsValid() != wanted.IsValid() || got.IsValid() && got != wanted {
			t.Errorf("%q is %v, want %q", text, got, want)
		}
	}
}

func wordsOf(words ...uint32) []byte {
	w := xdr.NewWriter(make([]byte, 4*len(words)))
	for _, word := range words {
		w.Uint32(word)
	}
	return w.Bytes()
}

func sequencedReply(code opcode, outcome status) []byte {
	return wordsOf(uint32(outcome), 0, 2, uint32(opCBSequence), 0, 1, 2, 3, 4, 1, 0, 0, 0, uint32(code), uint32(outcome))
}

func TestTheBackChannelsSlotFollowsTheClient(t *testing.T) {
	refused := func(why status) []byte { return wordsOf(uint32(why), 0, 1, uint32(opCBSequence), uint32(why)) }
	for what, c := range map[string]struct {
		reply           []byte
		err             error
		advances, again bool
	}{
		"success":                       {sequencedReply(opCBRecall, statusOK), nil, true, false},
		"a refused recall":              {sequencedReply(opCBRecall, errBadStateid), errBadStateid, true, false},
		"a refused CB_SEQUENCE":         {refused(errDelay), errDelay, false, false},
		"a retry that it has not kept":  {refused(errRetryUncachedRep), errRetryUncachedRep, true, true},
		"the reply to the one before":   {sequencedReply(opCBGetAttr, statusOK), errBadXDR, true, true},
		"a reply that is cut too short": {wordsOf(0, 0), errBadXDR, false, true},
	} {
		se, reply := new(session), xdr.NewReader(c.reply)
		again, err := readCallbackReply(&reply, se, opCBRecall)
		if statusOf(err) != statusOf(c.err) || again != c.again || (se.backSequence == 1) != c.advances {
			t.Errorf("%s: got %v, again %v, sequence %d", what, err, again, se.backSequence)
		}
	}
}

func FuzzCallbackReply(f *testing.F) {
	f.Add(sequencedReply(opCBRecall, statusOK))
	f.Fuzz(func(t *testing.T, message []byte) {
		parseUniversal(string(message))
		reply := xdr.NewReader(message)
		if _, err := readCallbackReply(&reply, new(session), opCBRecall); err == nil && len(message) < len(sequencedReply(opCBRecall, statusOK)) {
			t.Errorf("%x passed for a reply", message)
		}
	})
}
