package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestClusters runs scripts with several servers. Each has loopback addresses of its
// own, $NET.1 and up, and a node's data folder and log are named after it.
func TestClusters(t *testing.T) {
	var scripts atomic.Int32
	run := 1 + rand.N(250) // keeps clear of another run on this machine
	testscript.Run(t, testscript.Params{
		Dir: "testdata/cluster", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			all := processes{}
			env.Values[processesKey{}] = all
			env.Defer(func() { all.end(env) })
			env.Setenv("NET", fmt.Sprintf("127.%d.%d", run, scripts.Add(1)))
			env.Setenv("SMALL", "cache: 32M, ports: {portmap: 0, nfs: 0, mount: 0, metrics: 0}")
			env.Setenv("SHEAF_DATA", "none") // until `via`, or a command would fall back on an installed service
			env.Setenv("SHEAF_SECRET", "the secret of this test")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"configure": configure, "status": status, "get": get, "put": put, "verify": verify, "job": job,
			"start": start, "logs": logs, "ready": ready, "send": send, "exits": exits, "via": via, "eventually": eventually,
			"hold": holding(t), "capture": capture, "damage": damage, "ranks": ranks, "secretless": secretless,
		},
	})
}

type (
	processesKey struct{}
	processes    map[string]*process
)

type process struct {
	cmd   *exec.Cmd
	log   string
	ended chan struct{}
}

func (all processes) end(env *testscript.Env) {
	for name, p := range all {
		_ = p.cmd.Process.Kill()
		<-p.ended
		text, _ := os.ReadFile(p.log)
		env.T().Log(name + " logged:\n" + string(text)) // shown if the script fails
	}
}

func processNamed(ts *testscript.TestScript, name string) *process {
	p := ts.Value(processesKey{}).(processes)[name]
	if p == nil {
		ts.Fatalf("%s was never started", name)
	}
	return p
}

// start NAME... starts servers, and waits for nothing. NAME:FOLDER gives one another data folder and log.
func start(ts *testscript.TestScript, _ bool, args []string) {
	for _, arg := range args {
		name, folder, apart := strings.Cut(arg, ":")
		if !apart {
			folder = name
		}
		p := &process{cmd: sheaf(ts, "serve", "--node", name, "--data", folder), log: ts.MkAbs(folder + ".log"), ended: make(chan struct{})}
		log, err := os.Create(p.log)
		ts.Check(err)
		p.cmd.Stdout, p.cmd.Stderr = log, log
		ts.Check(p.cmd.Start())
		ts.Check(log.Close())
		go func() {
			_ = p.cmd.Wait()
			close(p.ended)
		}()
		ts.Value(processesKey{}).(processes)[folder] = p
	}
}

func until(ts *testscript.TestScript, what string, done func() bool) {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("waited in vain for %s", what)
		}
	}
}

// logs NAME REGEXP waits until a server has logged that since its start. With neg, it must not have.
func logs(ts *testscript.TestScript, neg bool, args []string) {
	p, pattern := processNamed(ts, args[0]), regexp.MustCompile(args[1])
	until(ts, args[1], func() bool {
		var ended bool
		select {
		case <-p.ended:
			ended = true
		default:
		}
		found := pattern.MatchString(ts.ReadFile(p.log))
		if neg && found || !neg && !found && ended {
			ts.Fatalf("%s logged:\n%s", args[0], ts.ReadFile(p.log))
		}
		return found || neg
	})
}

// ready NAME... waits until the servers serve.
func ready(ts *testscript.TestScript, _ bool, args []string) {
	for _, name := range args {
		logs(ts, false, []string{name, "ready"})
	}
}

// send TERM|KILL|STOP|CONT NAME... signals servers, and waits for those that this ends.
func send(ts *testscript.TestScript, _ bool, args []string) {
	signals := map[string]syscall.Signal{"TERM": syscall.SIGTERM, "KILL": syscall.SIGKILL, "STOP": syscall.SIGSTOP, "CONT": syscall.SIGCONT}
	for _, name := range args[1:] {
		ts.Check(processNamed(ts, name).cmd.Process.Signal(signals[args[0]]))
	}
	if want := map[string]string{"TERM": "0", "KILL": "-1"}[args[0]]; want != "" {
		for _, name := range args[1:] {
			exits(ts, false, []string{name, want})
		}
	}
}

// exits NAME N [REGEXP] waits for a server to end with that status, and to have logged that.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	p := processNamed(ts, args[0])
	select {
	case <-p.ended:
	case <-time.After(patience):
		ts.Fatalf("%s is still running", args[0])
	}
	if got := strconv.Itoa(p.cmd.ProcessState.ExitCode()); got != args[1] {
		ts.Fatalf("%s ended with status %s, want %s", args[0], got, args[1])
	}
	if len(args) > 2 {
		logs(ts, false, []string{args[0], args[2]})
	}
}

// via NAME sends the later commands, clients and scrapes to a server.
func via(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv("SHEAF_DATA", args[0])
	var cluster struct {
		Nodes []struct {
			Name      string
			Addresses []string
			Ports     map[string]int
		}
	}
	text, _ := sheaf(ts, "cluster", "status", "--json").Output()
	ts.Check(json.Unmarshal(text, &cluster))
	for _, n := range cluster.Nodes {
		if n.Name == args[0] {
			ts.Setenv("HOST", n.Addresses[0])
			ts.Setenv("NFS", strconv.Itoa(n.Ports["nfs"]))
			ts.Setenv("METRICS", strconv.Itoa(n.Ports["metrics"]))
		}
	}
}

// eventually REGEXP [ARG...] repeats a command, or else `cluster status`, until it prints that.
func eventually(ts *testscript.TestScript, _ bool, args []string) {
	var text []byte
	defer func() { _, _ = ts.Stdout().Write(text) }()
	pattern, command := regexp.MustCompile(args[0]), args[1:]
	if len(command) == 0 {
		command = []string{"cluster", "status"}
	}
	until(ts, args[0], func() bool {
		text, _ = sheaf(ts, command...).Output()
		return pattern.Match(text)
	})
}
