package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// patience bounds every wait for a server.
const patience = time.Minute

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"sheaf": main}) }

// node is the start of each script's file. It keeps off the standard ports and this machine's rpcbind.
const node = "nodes: [{cache: 32M, ports: {portmap: 0, nfs: 0, mount: 0, metrics: 0, https: 0, ssh: 0}}]"

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			s := new(server)
			env.Values[serverKey{}] = s
			env.Defer(func() { _ = s.end(syscall.SIGKILL) })
			env.Setenv("NODE", node)
			env.Setenv("SHEAF_DATA", "data") // or a command would fall back on an installed service
			env.Setenv("HOST", "127.0.0.1")
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"configure": configure, "serve": serve, "signal": signal, "status": status,
			"get": get, "occupy": occupy, "put": put, "verify": verify, "damage": damage, "eventually": eventually, "job": job,
			"hold": holding(t), "capture": capture,
		},
	})
}

// configure FILE copies a file to appliance.yaml, expanding variables.
func configure(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.WriteFile(ts.MkAbs("appliance.yaml"), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
}

func sheaf(ts *testscript.TestScript, args ...string) *exec.Cmd {
	cmd := exec.Command("sheaf", args...)
	cmd.Dir, cmd.Env = ts.MkAbs("."), append(os.Environ(), "SHEAF_SERVER=", "SHEAF_DATA="+ts.Getenv("SHEAF_DATA"), "SHEAF_SECRET="+ts.Getenv("SHEAF_SECRET"))
	return cmd
}

// status N ARG... runs sheaf, and wants exactly that exit status.
func status(ts *testscript.TestScript, _ bool, args []string) {
	got := 0
	if err := ts.Exec("sheaf", args[1:]...); err != nil {
		exit, ok := errors.AsType[*exec.ExitError](err)
		if !ok {
			ts.Fatalf("%v", err)
		}
		got = exit.ExitCode()
	}
	if strconv.Itoa(got) != args[0] {
		ts.Fatalf("exit status %d, want %s", got, args[0])
	}
}

// job sets $JOB to the job that the last command recorded.
func job(ts *testscript.TestScript, _ bool, _ []string) {
	var id int
	_, err := fmt.Sscanf(ts.ReadFile("stdout"), "Recorded job %d.", &id)
	ts.Check(err)
	ts.Setenv("JOB", strconv.Itoa(id))
}

type serverKey struct{}

type server struct {
	cmd     *exec.Cmd
	drained chan struct{}
}

// serve ARG... starts a server. Its stdout is all that the server printed up to
// "ready". It sets $PID, $NFS and $METRICS.
func serve(ts *testscript.TestScript, _ bool, args []string) {
	s := ts.Value(serverKey{}).(*server)
	cmd := sheaf(ts, append([]string{"serve"}, args...)...)
	pipe, err := cmd.StdoutPipe()
	ts.Check(err)
	cmd.Stderr = cmd.Stdout
	ts.Check(cmd.Start())
	s.cmd, s.drained = cmd, make(chan struct{})
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	output, line := bufio.NewReader(pipe), ""
	for err == nil && !strings.Contains(line, "ready") {
		line, err = output.ReadString('\n')
		fmt.Fprint(ts.Stdout(), line)
	}
	go func() {
		_, _ = io.Copy(io.Discard, output)
		close(s.drained)
	}()
	ts.Check(err)
	ts.Setenv("PID", strconv.Itoa(cmd.Process.Pid))

	// This also shows that the first "ready" was not premature.
	var cluster struct {
		Nodes []struct{ Ports map[string]int }
	}
	text, _ := sheaf(ts, "cluster", "status", "--json").Output()
	if ts.Check(json.Unmarshal(text, &cluster)); len(cluster.Nodes) != 1 {
		ts.Fatalf("cluster status: %s", text)
	}
	for name, port := range cluster.Nodes[0].Ports {
		ts.Setenv(strings.ToUpper(name), strconv.Itoa(port))
	}
}

// signal TERM|INT|KILL ends the server. Unless it is killed, it must exit with 0.
func signal(ts *testscript.TestScript, _ bool, args []string) {
	signals := map[string]syscall.Signal{"TERM": syscall.SIGTERM, "INT": syscall.SIGINT, "KILL": syscall.SIGKILL}
	if err := ts.Value(serverKey{}).(*server).end(signals[args[0]]); args[0] != "KILL" {
		ts.Check(err)
	}
}

func (s *server) end(signal syscall.Signal) error {
	cmd := s.cmd
	if s.cmd = nil; cmd == nil {
		return errors.New("no server runs")
	}
	defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
	for { // as an impatient user would
		_ = cmd.Process.Signal(signal)
		select {
		case <-s.drained:
			return cmd.Wait()
		case <-time.After(time.Millisecond):
		}
	}
}

// get PATH fetches from the metrics port, and prints the status and the body.
func get(ts *testscript.TestScript, _ bool, args []string) {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + ts.Getenv("HOST") + ":" + ts.Getenv("METRICS") + args[0])
	ts.Check(err)
	defer response.Body.Close()
	fmt.Fprintln(ts.Stdout(), response.Status)
	_, err = io.Copy(ts.Stdout(), response.Body)
	ts.Check(err)
}

// occupy PORT holds a loopback port until the script ends, and sets $TAKEN to it.
func occupy(ts *testscript.TestScript, _ bool, args []string) {
	l, err := net.Listen("tcp4", "127.0.0.1:"+args[0])
	ts.Check(err)
	ts.Defer(func() { _ = l.Close() })
	ts.Setenv("TAKEN", strconv.Itoa(l.Addr().(*net.TCPAddr).Port))
}
