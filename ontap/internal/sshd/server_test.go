package sshd

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// rig is a Server on loopback whose clock and keys a test sets.
type rig struct {
	*testing.T
	server  *Server
	address string
	clock   atomic.Int64
	keys    atomic.Pointer[vldb.Map]
	cutOff  atomic.Bool
	ran     chan string
}

func (r *rig) Map() *vldb.Map { return r.keys.Load() }

type runner struct {
	ran    chan<- string
	caller admin.Caller
}

func (r runner) Run(ctx context.Context, c *admin.Command, _ any, each func(admin.Result) error) error {
	switch r.ran <- c.Name + " by " + r.caller.Name; c.Name {
	case "job watch":
		<-ctx.Done()
		return ctx.Err()
	case "volume check":
		panic("a fault")
	}
	return each(&admin.Names{})
}

func keyOf(name string) ssh.Signer {
	seed := make([]byte, ed25519.SeedSize)
	copy(seed, name)
	signer, _ := ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(seed))
	return signer
}

func (r *rig) must(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

// allow lets in keys that expire after a day.
func (r *rig) allow(names ...string) {
	m := &vldb.Map{Cluster: vldb.Cluster{AdminKey: [32]byte{1}}}
	for _, name := range names {
		m.Credentials = append(m.Credentials, &vldb.Credential{
			Kind: vldb.SSHKey, Name: name, Rights: vldb.Admin, Verifier: keyOf(name).PublicKey().Marshal(), Expires: cf.Time(24 * time.Hour),
		})
	}
	r.keys.Store(m)
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, ran: make(chan string, 100)}
	r.keys.Store(new(vldb.Map)) // as on a node that has yet to join
	defer r.allow("alice", "bob")
	now, log, metrics := func() time.Time { return time.Unix(0, r.clock.Load()) }, slog.New(slog.DiscardHandler), prometheus.NewRegistry()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.server, err = New(Config{
		DB: r, Current: func() bool { return !r.cutOff.Load() }, Logins: access.NewThrottle(now, log, metrics), Now: now, Log: log, Metrics: metrics,
		Runner: func(caller admin.Caller) admin.Runner { return runner{r.ran, caller} },
	})
	r.must(err)
	r.server.watchEvery, r.server.farewell = 10*time.Millisecond, 500*time.Millisecond
	r.address = l.Addr().String()
	r.server.Serve(l)
	t.Cleanup(func() { r.must(r.server.Close()) })
	return r
}

// dial adds to its error what the server has said.
func (r *rig) dial(method ssh.AuthMethod) (*ssh.Client, error) {
	var said error
	host, err := access.HostKey(r.Map().Cluster)
	r.must(err)
	client, err := ssh.Dial("tcp", r.address, &ssh.ClientConfig{
		Auth: []ssh.AuthMethod{method}, HostKeyCallback: ssh.FixedHostKey(host.PublicKey()),
		BannerCallback: func(text string) error { said = errors.New(text); return nil },
	})
	if err == nil {
		r.Cleanup(func() { _ = client.Close() })
	}
	return client, errors.Join(err, said)
}

func (r *rig) login(name string) *ssh.Client {
	client, err := r.dial(ssh.PublicKeys(keyOf(name)))
	r.must(err)
	return client
}

// begin starts a command, or a script that stays open. Its result waits for the end.
func (r *rig) begin(client *ssh.Client, line string) (input io.Writer, result func() (stderr string, err error)) {
	s, err := client.NewSession()
	r.must(err)
	var stderr bytes.Buffer
	s.Stderr = &stderr
	input, err = s.StdinPipe()
	r.must(err)
	r.must(s.Start(line))
	return input, func() (string, error) {
		err := s.Wait()
		return stderr.String(), err
	}
}

func (r *rig) wantError(err error, cause string) {
	if r.Helper(); err == nil || !strings.Contains(err.Error(), cause) {
		r.Errorf("got %v, want %q", err, cause)
	}
}

func (r *rig) wantEnd(result func() (string, error), cause string) {
	r.Helper()
	stderr, err := result()
	r.wantError(err, "status 1")
	r.wantError(errors.New(stderr), cause)
}

func (r *rig) await(condition func() bool) {
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatal("it did not happen")
		}
	}
}

// borrowed has one key's public half, and signs with another.
type borrowed struct {
	ssh.Signer
	public ssh.PublicKey
}

func (b borrowed) PublicKey() ssh.PublicKey { return b.public }

func TestOnlyTheHolderOfAKnownKeyGetsIn(t *testing.T) {
	r := newRig(t)
	for _, method := range []ssh.AuthMethod{
		ssh.Password("alice"), ssh.PublicKeys(keyOf("carol")), ssh.PublicKeys(borrowed{keyOf("carol"), keyOf("alice").PublicKey()}),
	} {
		_, err := r.dial(method)
		r.wantError(err, "handshake failed")
	}
	client, err := r.dial(ssh.PublicKeys(keyOf("carol"), keyOf("dave"), keyOf("bob")))
	r.must(err)
	_, result := r.begin(client, "volume list")
	if _, err := result(); err != nil || <-r.ran != "volume list by bob" {
		t.Errorf("got %v, or the wrong caller", err)
	}
}

func TestFailedLoginsAreLimited(t *testing.T) {
	r := newRig(t)
	for i := range access.MaxFailures {
		_, err := r.dial(ssh.PublicKeys(keyOf(strings.Repeat("x", i+1))))
		r.wantError(err, "unable to authenticate")
	}
	r.await(func() bool { return r.server.Logins.Wait(via, netip.MustParseAddr("127.0.0.1")) > 0 })
	_, err := r.dial(ssh.PublicKeys(keyOf("alice")))
	r.wantError(err, "try again in")
	r.clock.Add(int64(access.FailureDecay))
	r.login("alice")
}

func TestASessionOffersNothingButTheShell(t *testing.T) {
	r := newRig(t)
	client := r.login("alice")
	_, err := client.Dial("tcp", r.address)
	r.wantError(err, "forwards nothing")
	_, err = client.Listen("tcp", "127.0.0.1:0")
	r.wantError(err, "denied")
	s, err := client.NewSession()
	r.must(err)
	r.wantError(s.RequestSubsystem("sftp"), "failed")
	r.wantError(s.Setenv("SHEAF_DATA", "elsewhere"), "failed")
	for _, line := range []string{"serve", "shell", "completion bash", "--data elsewhere volume list", "scp -t file"} {
		_, result := r.begin(client, line)
		_, err := result()
		r.wantError(err, "status 2")
	}
}

func TestRemovalEndsOnlyThatKeysSessions(t *testing.T) {
	r := newRig(t)
	alice, bob := r.login("alice"), r.login("bob")
	_, watching := r.begin(alice, "job watch 1")
	input, script := r.begin(alice, "")
	<-r.ran
	r.allow("bob")
	_, _ = io.WriteString(input, "volume list\n") // the session may have ended
	r.wantEnd(script, "has been removed")
	r.wantEnd(watching, "has been removed")
	_, result := r.begin(bob, "node list")
	if _, err := result(); err != nil || <-r.ran != "node list by bob" {
		t.Errorf("got %v, or a command of the removed key ran", err)
	}
	_ = alice.Wait() // the connection ends too
}

func TestANodeThatIsCutOffOnlySaysWhatIsWrong(t *testing.T) {
	r := newRig(t)
	r.cutOff.Store(true)
	input, result := r.begin(r.login("alice"), "")
	_, err := io.WriteString(input, "cluster status\nvolume list\n")
	r.must(err)
	if r.wantEnd(result, "no quorum"); len(r.ran) != 1 || <-r.ran != "cluster status by alice" {
		t.Error("cluster status is to run, and nothing else")
	}
}

func TestIdlenessSparesACommandAndExpiryDoesNot(t *testing.T) {
	r := newRig(t)
	_, idle := r.begin(r.login("alice"), "")
	_, watching := r.begin(r.login("bob"), "job watch 1")
	<-r.ran
	r.clock.Add(int64(idleTimeout))
	r.wantEnd(idle, "nothing has happened")
	r.await(func() bool { return r.server.connections.total() == 1 })
	r.clock.Store(int64(24 * time.Hour))
	r.wantEnd(watching, "has expired")
	_, err := r.dial(ssh.PublicKeys(keyOf("bob")))
	r.wantError(err, "has expired")
}

func TestOutputThatNobodyReadsIsIdleness(t *testing.T) {
	var a activity
	start := time.Unix(0, 0)
	a.note(start, +1, +1)
	if a.idle(start.Add(idleTimeout-1)) || !a.idle(start.Add(idleTimeout)) {
		t.Error("a command that waits to write has to end after exactly the timeout")
	}
}

func TestOneKeyCannotTakeEveryPlace(t *testing.T) {
	r := newRig(t)
	for range maxOpenPerKey {
		client := r.login("alice")
		r.begin(client, "")
		if r.server.sessions.total() == maxOpenPerKey {
			_, err := client.NewSession()
			r.wantError(err, "16 sessions")
		}
	}
	_, err := r.login("alice").NewSession()
	r.wantError(err, "16 connections")
	r.begin(r.login("bob"), "")
	var q quota
	for i := range maxOpen {
		_, err := q.take(string(rune(i)), "things")
		r.must(err)
	}
	_, err = q.take("another", "things")
	r.wantError(err, "64 things")
}

type door struct{ closed bool }

func (d *door) Close() error {
	d.closed = true
	return nil
}

func TestACrowdInTheLobbyPushesOutOnlyItself(t *testing.T) {
	var l lobby
	first, crowd := new(door), make([]door, 2*maxHandshakes)
	l.enter(netip.MustParsePrefix("192.0.2.1/32"), first)
	for i := range crowd {
		l.enter(netip.MustParsePrefix("192.0.2.2/32"), &crowd[i])
	}
	if first.closed || !crowd[maxHandshakes].closed || crowd[maxHandshakes+1].closed || len(l.waiting) != maxHandshakes {
		t.Errorf("%d wait; the first is %v, and the crowd %v", len(l.waiting), first, crowd)
	}
}

func TestABrokenConnectionDoesNotEndALine(t *testing.T) {
	r := newRig(t)
	for range 20 {
		client := r.login("alice")
		input, _ := r.begin(client, "")
		_, err := io.WriteString(input, "node list\nsnapshot delete home monday")
		r.must(err)
		<-r.ran
		r.must(client.Close())
		r.await(func() bool { return r.server.connections.total() == 0 })
		if len(r.ran) > 0 {
			t.Fatalf("ran %s", <-r.ran)
		}
	}
}

func TestAPanicEndsOnlyItsSession(t *testing.T) {
	r := newRig(t)
	client := r.login("alice")
	_, result := r.begin(client, "volume check home")
	r.wantEnd(result, "a fault in Sheaf")
	s, err := client.NewSession()
	r.must(err)
	r.must(s.RequestPty("xterm", 0, 0, nil))
	printed, err := s.Output("volume check home")
	r.wantEnd(func() (string, error) { return string(printed), err }, "a fault in Sheaf")
}

func TestAStopEndsSessionsAndHandshakes(t *testing.T) {
	r := newRig(t)
	silent, err := net.Dial("tcp", r.address)
	r.must(err)
	defer silent.Close()
	client := r.login("alice")
	_, result := r.begin(client, "job watch 1")
	<-r.ran
	r.must(r.server.Close())
	r.wantEnd(result, "is stopping")
}
