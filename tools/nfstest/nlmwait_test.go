package nfstest

import (
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"
)

// contended returns a host that holds the whole file, and another that waits for it.
func contended(t *testing.T) (n *node, holder, waiter *lockHost) {
	t.Parallel()
	n, file := lockable(t)
	holder, waiter = n.lockHost(file), n.lockHost(file)
	holder.lock(nlmOK, wholeFile)
	waiter.wait(nlmBlocked, wholeFile)
	return n, holder, waiter
}

func TestNLMWaitersAreServedInOrder(t *testing.T) {
	n, holder, first := contended(t)
	second, readers, shared := n.lockHost(holder.file).overUDP(), n.lockHost(holder.file), span{shared: true}
	second.wait(nlmBlocked, wholeFile)
	readers.wait(nlmBlocked, shared)
	readers.wait(nlmBlocked, span{svid: 1, shared: true})
	first.wait(nlmBlocked, wholeFile) // asking again costs it no place
	same(t, "waiters", n.metric("sheaf_nlm_waiters"), 4)
	for _, next := range []*lockHost{first, second} {
		holder.unlock(wholeFile)
		next.offered(wholeFile)(nlmOK)
		holder.lock(nlmDenied, shared)
		holder = next
	}
	holder.unlock(wholeFile)
	readers.offered(shared)(nlmOK)
	readers.offered(span{svid: 1, shared: true})(nlmOK)
	n.awaitMetric(0, "sheaf_nlm_waiters")
}

func TestNLMRefusedGrantRestoresWhatWasHeld(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	holder, waiter, probe := n.lockHost(file), n.lockHost(file), span{svid: 9, offset: 100}
	read, written := span{svid: 1, shared: true, offset: 10, length: 10}, span{svid: 1, offset: 30, length: 10}
	holder.lock(nlmOK, probe)
	waiter.lock(nlmOK, read)
	waiter.lock(nlmOK, written)
	waiter.wait(nlmBlocked, wholeFile)
	holder.unlock(probe)
	answer := waiter.offered(wholeFile)
	holder.sees(probe, wholeFile)
	answer(nlmDenied)
	n.awaitMetric(1, "sheaf_nlm_grants_total", "refused")
	holder.sees(span{length: 30}, read)
	holder.sees(span{offset: 20}, written)
	waiter.unlock(read)
	waiter.unlock(written)
	holder.sees(wholeFile)
}

func TestNLMGrantWithALostAnswerStays(t *testing.T) {
	n, holder, waiter := contended(t)
	holder.unlock(wholeFile)
	waiter.offered(wholeFile)
	waiter.offered(wholeFile)(nlmDenied) // it no longer waits, because it has the lock
	n.awaitMetric(0, "sheaf_nlm_waiters")
	same(t, "unanswered grants", n.metric("sheaf_nlm_grants_total", "unanswered"), 1)
	holder.sees(wholeFile, wholeFile)
}

func TestNLMUnreachableWaiterHoldsNothingUp(t *testing.T) {
	n, holder, waiter := contended(t)
	next := n.lockHost(holder.file)
	next.wait(nlmBlocked, wholeFile)
	waiter.unlisted.Store(true)
	holder.unlock(wholeFile)
	next.offered(wholeFile)(nlmOK)
	next.unlock(wholeFile)
	holder.sees(wholeFile)
	waiter.wait(nlmOK, wholeFile)
	same(t, "waiters", n.metric("sheaf_nlm_waiters"), 0)
}

func TestNLMCancel(t *testing.T) {
	n, holder, waiter := contended(t)
	waiter.cancel(nlmOK, wholeFile)
	same(t, "waiters", n.metric("sheaf_nlm_waiters"), 0)
	waiter.cancel(nlmOK, wholeFile)

	// The answer to a CANCEL that crosses the grant says who has the lock.
	for _, answer := range []nlm.Nlm4Stats{nlmDenied, nlmOK} {
		holder.lock(nlmOK, wholeFile)
		waiter.wait(nlmBlocked, wholeFile)
		holder.unlock(wholeFile)
		reply := waiter.offered(wholeFile)
		waiter.send(waiter.message(nlmProgram, 4, nlmCancel, encode(t, waiter.cancelArgs(wholeFile))))
		reply(answer)
		_, results := accepted(t, waiter.receive())
		waiter.answered(nlmDenied-answer, results)
	}
	n.restart()
	waiter.connect(loopback).cancel(nlmDenied, wholeFile)
	holder.connect(loopback).sees(wholeFile, wholeFile)
}

func TestNLMWaiterEndsWithItsHostsReboot(t *testing.T) {
	n, holder, waiter := contended(t)
	waiter.notify(7)
	holder.unlock(wholeFile)
	n.awaitMetric(0, "sheaf_nlm_waiters")
	holder.sees(wholeFile)
	same(t, "callbacks", len(waiter.callbacks), 0)
}

func TestNLMWaitersAreBounded(t *testing.T) {
	const bound = 512
	n, holder, waiter := contended(t)
	for svid := range int32(bound - 1) {
		waiter.wait(nlmBlocked, span{svid: 2 + svid})
	}
	waiter.wait(nlm.NLM4_DENIED_NOLOCKS, span{})
	waiter.wait(nlmBlocked, wholeFile)
	n.lockHost(holder.file).wait(nlmBlocked, wholeFile)
}

func TestNLMByMessage(t *testing.T) {
	t.Parallel()
	n, file := lockable(t)
	holder, overTCP := n.lockHost(file), n.lockHost(file)
	for _, h := range []*lockHost{overTCP, overTCP.overUDP()} {
		h.nlm(nlmTest+asMessage, h.testArgs(wholeFile))
		same(t, "TEST_RES", decoded[nlm.Nlm4Testres](t, h.called(nlmTest+asResult).args).TestStat.GetStat(), nlmOK)
		for _, answer := range []nlm.Nlm4Stats{nlmDenied, nlmOK} {
			holder.lock(nlmOK, wholeFile)
			h.nlm(nlmLock+asMessage, h.lockArgs(wholeFile, true))
			h.answered(nlmBlocked, h.called(nlmLock+asResult).args)
			holder.unlock(wholeFile)
			cookie := decoded[nlm.Nlm4Testargs](t, h.called(nlmGranted+asMessage).args).Cookie
			holder.nlm(nlmGranted+asResult, &nlm.Nlm4Res{Cookie: cookie, Stat: nlm.Nlm4Stat{Stat: nlmDenied - answer}}) // not for it to say
			h.nlm(nlmGranted+asResult, &nlm.Nlm4Res{Cookie: cookie, Stat: nlm.Nlm4Stat{Stat: answer}})
			n.awaitMetric(0, "sheaf_nlm_waiters")
		}
		h.nlm(nlmCancel+asMessage, h.cancelArgs(wholeFile))
		h.answered(nlmDenied, h.called(nlmCancel+asResult).args)
		h.nlm(nlmUnlock+asMessage, h.unlockArgs(wholeFile))
		h.answered(nlmOK, h.called(nlmUnlock+asResult).args)
	}
	holder.sees(wholeFile)
}
