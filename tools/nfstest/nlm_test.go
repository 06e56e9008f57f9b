package nfstest

import (
	"bytes"
	"math"
	"net/netip"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const nlmOK, nlmDenied, nlmBlocked = nlm.NLM4_GRANTED, nlm.NLM4_DENIED, nlm.NLM4_BLOCKED

var wholeFile = span{svid: 1}

func TestNLMRanges(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, b := n.lockHost(file), n.lockHost(file).overUDP() // with one name, and the same svids
	b.sees(wholeFile)
	b.unlock(wholeFile)
	a.lock(nlmOK, span{svid: 1, offset: 10, length: 30})
	a.sees(wholeFile)
	a.sees(span{svid: 2}, span{svid: 1, offset: 10, length: 30})
	b.lock(nlmDenied, span{svid: 1, shared: true, offset: 39, length: 1})
	b.lock(nlmOK, span{svid: 1, shared: true, offset: 40})
	a.sees(wholeFile, span{svid: 1, shared: true, offset: 40})
	a.unlock(span{svid: 1, offset: 10, length: 10})
	b.unlock(wholeFile)
	n.restart()
	a, b = a.connect(loopback), b.overUDP()
	b.sees(wholeFile, span{svid: 1, offset: 20, length: 20})

	a.lock(nlm.NLM4_FBIG, span{offset: math.MaxUint64, length: 2})
	a.file.Data = bytes.Repeat([]byte{1}, 40)
	a.lock(nlm.NLM4_STALE_FH, wholeFile)
	n.changeVol0(func(v *vldb.Volume) { v.Exports = nil })
	b.lock(nlm.NLM4_FAILED, wholeFile)
}

func TestNLMOwnersAtTwoAddressesDiffer(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	floating := netip.MustParseAddr("127.0.21.1")
	must(t, n.front.AddAddress(floating, 0, nil))
	here := n.lockHost(file)
	there := here.connect(floating)
	here.lock(nlmOK, wholeFile)
	there.wait(nlmBlocked, wholeFile)
	here.unlock(wholeFile)
	there.offered(wholeFile)(nlmOK)
	here.notify(7)
	n.lockHost(file).lock(nlmOK, wholeFile)

	there.state = 7
	there.wait(nlmBlocked, wholeFile)
	n.front.DropAddress(floating)
	same(t, "waiters", n.metric("sheaf_nlm_waiters"), 0)
}

func TestNLMRetransmissionsCountOnce(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, b := n.lockHost(file), n.lockHost(file)
	lock := a.message(nlmProgram, 4, nlmLock, encode(t, a.lockArgs(wholeFile, false)))
	unlock := a.message(nlmProgram, 4, nlmUnlock, encode(t, a.unlockArgs(wholeFile)))
	refused := b.message(nlmProgram, 4, nlmLock, encode(t, b.lockArgs(wholeFile, false)))
	a.answered(nlmOK, a.exchange(lock))
	b.answered(nlmDenied, b.exchange(refused))
	a.answered(nlmOK, a.exchange(unlock))
	n.restart()
	a, b = a.connect(loopback), b.connect(loopback)
	a.answered(nlmOK, a.exchange(lock))
	b.answered(nlmDenied, b.exchange(refused))
	b.sees(span{svid: 2})
	a.lock(nlmOK, wholeFile)
	a.answered(nlmOK, a.exchange(unlock))
	b.sees(wholeFile, wholeFile)
}

func TestNLMReboots(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, twin := n.lockHost(file), n.lockHost(file).overUDP()
	a.lock(nlmOK, wholeFile)
	neighbour := a.connect(loopback)
	neighbour.name = "another"
	twin.notify(7)
	neighbour.notify(7)
	a.notify(5)
	a.notify(3)
	a.state = 3
	a.lock(nlm.NLM4_DENIED_GRACE_PERIOD, span{svid: 2})
	twin.wait(nlmBlocked, wholeFile)

	a.overUDP().notify(7)
	twin.offered(wholeFile)(nlmOK)
	twin.unlock(wholeFile)
	a.state = 5
	a.lock(nlm.NLM4_DENIED_GRACE_PERIOD, wholeFile)
	a.state = 7
	a.lock(nlmOK, wholeFile)
	a.notify(7)
	twin.sees(wholeFile, wholeFile)

	a.state = 9 // and the notice is lost
	a.lock(nlmOK, span{svid: 2, length: 1})
	twin.sees(span{offset: 1})
	same(t, "reboots", n.metric("sheaf_nlm_reboots_total"), 2)

	// A host that has lost count is served once no call can be so late.
	n.changeMap(func(m *vldb.Map) {
		records := m.Clients
		m.Clients = nil
		for _, record := range records {
			aged := *record
			aged.Attached = 0
			m.Clients = append(m.Clients, &aged)
		}
	})
	a.state = 1
	a.lock(nlmOK, span{svid: 3, offset: 1})
	twin.sees(span{length: 1}, span{svid: 2, length: 1})
}

func TestNLMHostsThatAreNotMonitored(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, b := n.lockHost(file), n.lockHost(file)
	share := func(h *lockHost, procedure uint32, want nlm.Nlm4Stats, access nlm.Fsh4Access, mode nlm.Fsh4Mode) {
		t.Helper()
		args := &nlm.Nlm4Shareargs{Cookie: lockCookie, Share: nlm.Nlm4Share{CallerName: h.name, Fh: file.Data, Oh: []byte("dos"), Mode: mode, Access: access}}
		same(t, "status", decoded[nlm.Nlm4Shareres](t, h.nlm(procedure, args)).Stat, want)
	}
	share(a, nlmShare, nlmOK, nlm.FSA_R, nlm.FSM_DW)
	share(b, nlmShare, nlmDenied, nlm.FSA_W, nlm.FSM_DN)
	share(b, nlmShare, nlmDenied, nlm.FSA_R, nlm.FSM_DR)
	share(a, nlmUnshare, nlmOK, nlm.FSA_R, nlm.FSM_DW)
	share(b, nlmShare, nlmOK, nlm.FSA_RW, nlm.FSM_DRW)

	b.answered(nlmOK, b.nlm(nlmNMLock, b.lockArgs(span{length: 2}, false)))
	b.lock(nlmOK, span{offset: 2}) // its first state is no reboot
	b.unlock(span{offset: 1, length: 2})
	a.sees(span{offset: 1, length: 2})
	a.answered(nlmDenied, a.nlm(nlmNMLock, a.lockArgs(span{length: 1}, true)))
	a.nlm(nlmFreeAll, &nlm.Nlm4Notify{Name: a.name})
	share(a, nlmShare, nlmDenied, nlm.FSA_R, nlm.FSM_DN)
	b.nlm(nlmFreeAll, &nlm.Nlm4Notify{Name: b.name})
	share(a, nlmShare, nlmOK, nlm.FSA_R, nlm.FSM_DN)
	a.sees(wholeFile)
}

func TestNLMHostRecords(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	a, table := n.lockHost(file), n.holders.Load()
	a.name = strings.Repeat("n", nlm.LM_MAXSTRLEN-8)
	a.lock(nlmOK, wholeFile)
	before := n.Map()
	a.lock(nlmOK, wholeFile)
	same(t, "the map after a known host's call", n.Map(), before)

	record := []cf.Holder{before.Clients[0].Holder()}
	must(t, table.Lapse(record))
	a.lock(nlmOK, wholeFile)
	must(t, table.Dismiss(record, true))
	a.sees(span{svid: 2}, wholeFile)
	lock := a.message(nlmProgram, 4, nlmLock, encode(t, a.lockArgs(wholeFile, false)))
	a.answered(nlmOK, a.exchange(lock))
	must(t, table.Dismiss(record, false))
	a.answered(nlmOK, a.exchange(lock))
	a.sees(span{svid: 2}, wholeFile)

	for i := 1; i < vldb.MaxAddressHosts; i++ {
		a.name = a.name[1:]
		a.lock(nlmDenied, wholeFile)
	}
	a.name = "one too many"
	a.lock(nlm.NLM4_DENIED_NOLOCKS, wholeFile)
	same(t, "hosts", n.metric("sheaf_nlm_hosts"), vldb.MaxAddressHosts)
}

func TestNSMWatchesNobodyAndIsNotTakenForStatd(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	h := n.lockHost(file)
	h.call(nsmProgram, 1, 0, nil)
	same(t, "SM_MON", string(h.call(nsmProgram, 1, 2, pathArg("a.example"))), string(xdrWords(1, 1)))
	local := n.mounted()
	local.send(local.message(nsmProgram, 1, 0, nil))
	if reply := decoded[rpcv2.RpcMsg](t, local.receive()).Body.(*rpcv2.RpcMsgBody_REPLY); reply.Rbody.GetStat() != rpcv2.MSG_DENIED {
		t.Errorf("this machine's search for a statd got %+v", reply.Rbody)
	}
}

func FuzzNLM(f *testing.F) {
	n, file := lockable(f)
	h := n.lockHost(placeholder("F"))
	h.unlisted.Store(true)
	share := &nlm.Nlm4Shareargs{Share: nlm.Nlm4Share{Fh: h.file.Data, Mode: nlm.FSM_DW, Access: nlm.FSA_R}}
	for _, form := range []uint8{0, asMessage} {
		f.Add(nlmTest+form, encode(f, h.testArgs(wholeFile)))
		f.Add(nlmLock+form, encode(f, h.lockArgs(span{svid: int32(form), length: 9}, true)))
		f.Add(nlmCancel+form, encode(f, h.cancelArgs(wholeFile)))
		f.Add(nlmUnlock+form, encode(f, h.unlockArgs(wholeFile)))
		f.Add(nlmGranted+form, encode(f, h.testArgs(wholeFile)))
	}
	f.Add(uint8(nlmGranted+asResult), encode(f, &nlm.Nlm4Res{}))
	f.Add(uint8(nlmShare), encode(f, share))
	f.Add(uint8(nlmUnshare), encode(f, share))
	f.Add(uint8(nlmFreeAll), encode(f, &nlm.Nlm4Notify{Name: h.name}))
	f.Add(uint8(24+nsmNotify), encode(f, &nlm.Nlm4Notify{Name: h.name, State: 7}))
	f.Fuzz(func(t *testing.T, choice uint8, args []byte) {
		program, version, procedure := uint32(nlmProgram), uint32(4), uint32(choice%31)
		if procedure >= 24 {
			program, version, procedure = nsmProgram, 1, procedure-24
		}
		if program == nsmProgram && procedure == 5 || procedure > nlmGranted+asResult && procedure < nlmShare {
			return // not served
		}
		h.t = t
		how, results := h.try(program, version, procedure, bytes.ReplaceAll(args[:min(len(args), 1<<16)], h.file.Data, file.Data))
		if how.GetStat() == rpcv2.GARBAGE_ARGS {
			return
		}
		switch same(t, "RPC status", how.GetStat(), rpcv2.SUCCESS); {
		case program != nlmProgram:
		case procedure == nlmTest:
			decoded[nlm.Nlm4Testres](t, results)
		case procedure == nlmShare || procedure == nlmUnshare:
			decoded[nlm.Nlm4Shareres](t, results)
		case procedure >= nlmLock && procedure <= nlmGranted || procedure == nlmNMLock:
			decoded[nlm.Nlm4Res](t, results)
		}
	})
}
