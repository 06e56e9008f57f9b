package transport

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

func TestFrozenPeerFailsEverythingAndIsUsedAgain(t *testing.T) {
	t.Parallel()
	buffers := newLedger(t)
	a, b, relay := relayedPair(t)
	b.Serve(cf.ServiceCopies, hang)
	var results []<-chan error
	for range creditCalls + 5 {
		results = append(results, callAside(t.Context(), a, cf.ServiceCopies, &cf.Exchange{}))
	}
	eventually(t, "calls wait for credit", func() bool { return a.metric(t, "calls_waiting") == 5 })

	relay.frozen.Store(true)
	frozen := time.Now()
	for a.Send(2, cf.ServiceMemberLog, cf.Message{Data: []*bulk.Buffer{buffers.watch(bulk.Get(bulk.MaxSize))}}) {
		continue
	}
	for _, result := range results {
		wantError(t, receive(t, result), cf.ErrUnavailable, errSilent)
	}
	t.Logf("found after %v", time.Since(frozen))
	if state := a.Peer(2); state.Up || state.Err == nil || state.Since.Before(frozen) {
		t.Errorf("the state is %+v", state)
	}
	wantError(t, a.Call(t.Context(), 2, cf.ServiceFiles, &cf.Exchange{}), cf.ErrUnavailable)
	eventually(t, "the queued messages are released", func() bool { return buffers.held() == 0 })
	eventually(t, "the other side has noticed", func() bool { return !b.Peer(1).Up })

	relay.frozen.Store(false)
	thawed := time.Now()
	awaitUp(t, a, b)
	t.Logf("used again after %v", time.Since(thawed))
	checkEcho(t, a, 2, nil, nil)
	checkEcho(t, b, 1, nil, nil)
}

func TestEitherNodeMayRestart(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	all := peers{1: a.Address(), 2: b.Address()}
	for id, n := range map[cf.NodeID]*node{1: &a, 2: &b} {
		n.Close()
		eventually(t, "both are down", func() bool { return !a.Peer(2).Up && !b.Peer(1).Up })
		*n = startAt(t, all[id], secret, id)
		n.SetPeers(all)
		awaitUp(t, a, b)
		checkEcho(t, a, 2, nil, nil)
	}
}

// Two nodes in one process are stopped together, so each finds a long silence that is its own.
func TestOwnFreezeIsNotThePeersDeath(t *testing.T) {
	const childVariable = "SHEAF_TEST_FROZEN_CHILD"
	t.Parallel()
	if os.Getenv(childVariable) != "" {
		a, b := pair(t)
		fmt.Println("ready")
		_, _ = io.Copy(io.Discard, os.Stdin)
		time.Sleep(3 * tick)
		if lost := a.logged.count("lost") + b.logged.count("lost"); lost > 0 {
			t.Error("the session ended")
		}
		return
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	child.Env = append(os.Environ(), childVariable+"=1")
	in, _ := child.StdinPipe()
	pipe, _ := child.StdoutPipe()
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	out := bufio.NewReader(pipe)
	if line, _ := out.ReadString('\n'); line != "ready\n" {
		t.Fatalf("the child said %q", line)
	}
	for _, step := range []struct {
		signal syscall.Signal
		pause  time.Duration
	}{{syscall.SIGSTOP, (deadTicks + 3) * tick}, {syscall.SIGCONT, 0}} {
		if err := child.Process.Signal(step.signal); err != nil {
			t.Fatal(err)
		}
		time.Sleep(step.pause)
	}
	in.Close()
	said, _ := io.ReadAll(out)
	if err := child.Wait(); err != nil {
		t.Errorf("%v: %s", err, said)
	}
}
