package appliancetest

import (
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// homeFolder is where a user's programs run.
type homeFolder struct {
	t   *testing.T
	dir string
}

func (h homeFolder) command(program string, args ...string) *exec.Cmd {
	if program == "sheaf" {
		program = filepath.Join(bed.Programs, program)
	}
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = h.dir, []string{"HOME=" + h.dir, "PATH=" + bed.Programs + ":" + os.Getenv("PATH"), "TERM=xterm", "LANG=C.UTF-8", bed.NoService()}
	return cmd
}

func (h homeFolder) read(name string) string {
	text, err := os.ReadFile(filepath.Join(h.dir, name))
	must(h.t, err)
	return string(text)
}

func (h homeFolder) write(name, text string) {
	must(h.t, os.WriteFile(filepath.Join(h.dir, name), []byte(text), 0o600))
}

func (h homeFolder) ssh(key string, n *testbed.Node, args ...string) *exec.Cmd {
	return h.command("ssh", append([]string{
		"-F", "none", "-o", "BatchMode=yes", "-o", "UserKnownHostsFile=known_hosts", "-o", "StrictHostKeyChecking=yes",
		"-o", "IdentitiesOnly=yes", "-i", key, "-p", "9424", n.Address,
	}, args...)...)
}

// run wants an exit status and a pattern in all that is printed. It returns the standard output.
func (h homeFolder) run(cmd *exec.Cmd, input string, status int, pattern string) string {
	h.t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != status || !regexp.MustCompile(pattern).MatchString(stdout.String()+stderr.String()) {
		h.t.Fatalf("%q: got %v, want status %d and %q in:\n%.2000s%s", cmd.Args, err, status, pattern, &stdout, &stderr)
	}
	return stdout.String()
}

// useShell is an administrator's first visit. It ends at the prompt.
func useShell(term *terminal, volume string) {
	term.t.Helper()
	const prompt = `\n[\w-]+> `
	term.press("", `Press \? for help.*`+prompt)
	term.press("?", `snapshot +Take, compare.*`+prompt)
	term.press("vol\tcr\t"+volume+" --size 1G --acc\t?", `Choose from:\s+rw\s+ro\s`)
	term.press("rw\t\r", `\n[^\n>]*mount -t nfs.*`+prompt)
	term.press("snapshot create "+volume[:2]+"\tmonday\r", "Created snapshot monday of "+volume+".*"+prompt)
	term.press("snapshot delete "+volume+" mondy\r", `did you mean "monday".*`+prompt)
	term.press("\x1b[A\x17\t\r", `Delete snapshot monday .*\[y/N\] `)
	term.press("y\r", `Deleted.*`+prompt)
	term.press("volume show "+volume+" --json\r", `"access": "rw".*`+prompt)
	term.press("top --interval 100ms\r", "What a client finds in its own cache never comes here")
	term.resize(40, 10)
	term.press("", `No calls\. What a client finds in its own\r`)
	term.resize(200, 50)
	term.press("\x03", `[\w-]+> `)
	term.press("vol li\r", volume+` +online +1 GiB.*`+prompt)
}

func TestShellAtATerminalAndOverSSH(t *testing.T) {
	need(t, testbed.Needs{"openssh-client": "ssh"})
	t.Parallel()
	c := startClusterWith(t, 3, testbed.ClusterSpec{Floating: 1})
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	me, data := homeFolder{t, t.TempDir()}, "--data="+filepath.Join(n1.Dir, "data")
	for key, kind := range map[string]string{"alice": "ed25519", "bob": "ecdsa", "carol": "ed25519"} {
		me.run(me.command("ssh-keygen", "-q", "-t", kind, "-N", "", "-f", key), "", 0, "")
	}
	me.run(me.command("sheaf", data, "key", "add", "alice", "alice"), "", 1, "private key")
	added := me.run(me.command("sheaf", data, "key", "add", "alice", "alice.pub", "--role", "admin"), "", 0, "ssh -p 9424 "+n1.Address)
	me.write("known_hosts", me.run(me.command("sheaf", data, "key", "host"), "", 0, ""))
	fingerprint := regexp.QuoteMeta(regexp.MustCompile(`SHA256:[\w+/]+`).FindString(added))
	me.run(me.command("ssh-keygen", "-l", "-f", "known_hosts"), "", 0, `^(256 `+fingerprint+` .*\n){4}$`)

	t.Run("use", func(t *testing.T) {
		t.Run("local", func(t *testing.T) {
			t.Parallel()
			me := homeFolder{t, me.dir}
			term := startTerminal(t, me.command("sheaf", data, "shell"))
			useShell(term, "local")
			term.press("\x04", "")
			if term.wantStatus(0); !term.echoes() {
				t.Error("the terminal was left without echo")
			}
			term = startTerminal(t, me.command("sheaf", data, "shell"))
			term.press("", "> ")
			term.press("\x1b[A\r", "local +online.*> ")
			term.press("exit 3\r", "")
			term.wantStatus(3)
			me.run(me.command("sheaf", data, "shell"), "names node\nvolume show vol00\nversion\n", 1, `^n1\nn2\nn3\n.*did you mean "vol0".*\n.*line 2\n$`)
		})
		t.Run("interactive ssh", func(t *testing.T) {
			t.Parallel()
			me := homeFolder{t, me.dir}
			term := startTerminal(t, me.ssh("alice", n2))
			term.press("", "node n2. You are alice, with the role admin")
			useShell(term, "remote")
			term.press("key add carol -\r", "Ctrl-D")
			term.press(me.read("carol.pub")+"\x04", "Added key carol with the role read-only")
			carol := startTerminal(t, me.ssh("carol", n3, "-t", "top"))
			carol.press("", "OPS/s")
			term.press("key remove c\t\r", "Removed key carol.*> ")
			carol.press("", "your key has been removed")
			carol.wantStatus(1)
			me.run(me.ssh("carol", n3, "version"), "", 255, `Permission denied \(publickey\)`)
			term.press("\x04", "")
			term.wantStatus(0)
		})
		t.Run("one command over ssh", func(t *testing.T) {
			t.Parallel()
			me := homeFolder{t, me.dir}
			must(t, testbed.Eventually(func() error { return me.ssh("alice", &testbed.Node{Address: c.Floating[0]}, "version").Run() }))
			var volumes []struct{ Name string }
			must(t, json.Unmarshal([]byte(me.run(me.ssh("alice", n3, "volume", "list", "--json"), "", 0, `"name": "vol0"`)), &volumes))
			me.run(me.ssh("alice", n3, "volume show nothing --json"), "", 1, `"code": "not_found"`)
			me.write("bundle.tar.gz", me.run(me.ssh("alice", n3, "support bundle"), "", 0, ""))
			me.run(me.command("tar", "tzf", "bundle.tar.gz"), "", 0, "n3")
			me.run(me.ssh("alice", n3, "support bundle --output stored"), "", 2, "goes to standard output")
			me.run(me.ssh("alice", n3, "volume craete x"), "", 2, `did you mean "create"`)
			me.run(me.ssh("alice", n3, "config check appliance.yaml"), "", 1, "comes from standard input")
			me.run(me.ssh("alice", n3, "key add bob - --expires 1d"), me.read("bob.pub"), 0, "read-only, until")
			me.run(me.ssh("bob", n1, "-T"), "names node\nvolume delete vol0 --yes\n", 1, `n3\n.*needs the admin role`)
			me.run(me.ssh("alice", n1, "-W", n1.Address+":9420"), "", 255, "forwards nothing")
			me.run(me.ssh("alice", n1, "-s", "sftp"), "", 255, "subsystem request failed")
		})
	})

	type record struct{ Who, Role, Via, Command, Result string }
	audit := ask[[]record](t, n1, "audit", "list")
	for _, want := range []record{{"alice", "admin", "ssh", "volume create", "done"}, {"bob", "read-only", "ssh", "volume delete", "refused"}} {
		if !slices.Contains(audit, want) {
			t.Errorf("no %v in the audit log: %v", want, audit)
		}
	}

	// A job that needs a lost node waits, with a bar, until Ctrl-C.
	term := startTerminal(t, me.ssh("alice", n1))
	term.press("", "lab> ")
	term.press("volume create thin --copies 1\r", "mount -t nfs.*lab> ")
	must(t, n3.Kill())
	must(t, testbed.Eventually(func() error { // until the others have noticed, and have a leader
		if names, _ := n1.Sheaf("names", "node", "--json"); !strings.Contains(names, "down") {
			return errors.New("n3 counts as up")
		}
		_, err := n1.Sheaf("volume", "resize", "vol0", "2G")
		return err
	}))
	term.press("snapshot create thin s\r", `\r\[[=. ]+\] \d+/\d+`)
	term.press("\x03", `job \d+ goes on.*lab> `)
	term.press("exit\r", "")
	term.wantStatus(0)

	// Ctrl-C is the proper end of a stream. Any other command takes its script along.
	term = startTerminal(t, me.command("bash", "-c", `
		sheaf $0 event watch; echo "watch: $?"
		sheaf $0 top --interval 100ms; echo "top: $?"
		sheaf $0 snapshot create thin t; exit 7`, data))
	term.press("", "node_started")
	term.press("\x03", `\r\x1b\[Kwatch: 0.*OPS/s`)
	term.press("\x03", `\r\x1b\[Ktop: 0.*\r\[[=. ]+\] \d+/\d+`)
	term.press("\x03", `\r\x1b\[Ksheaf: interrupted, but job \d+ goes on`)
	term.wantStatus(-1)
}

// serveNames stands in for a node, since a real one refuses such names.
func serveNames(t *testing.T, dir string) {
	must(t, os.Mkdir(dir, 0o700))
	l, err := net.Listen("unix", filepath.Join(dir, "admin.sock"))
	must(t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct{ Kind, Volume string }
		_ = json.NewDecoder(r.Body).Decode(&request) // a wrong one gets no names
		var names []map[string]string
		for _, name := range map[string][]string{
			"volume ": {"home", "logs"}, "lock ": {"home:0:12"},
			"snapshot home": {"monday"}, "snapshot logs": {"a $(touch ran) `touch ran`; it's \"odd\"!", "a\x1b[2J"},
		}[request.Kind+" "+request.Volume] {
			names = append(names, map[string]string{"name": name, "note": "$(touch ran): a note"})
		}
		_ = json.NewEncoder(w).Encode(map[string]any{"names": names})
	})}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
}

func TestTabInBashAndZsh(t *testing.T) {
	const odd = "<a $(touch ran) `touch ran`; it's \"odd\"!>"
	for name, shell := range map[string]struct {
		args  []string
		setup string
	}{
		"bash":           {[]string{"bash", "--norc"}, "source <(sheaf completion bash)"},
		"zsh":            {[]string{"zsh", "-f"}, "bindkey -e; source <(sheaf completion zsh)"},
		"zsh from fpath": {[]string{"zsh", "-f"}, "bindkey -e; sheaf completion zsh >_sheaf; fpath=($PWD $fpath); autoload compinit; compinit -u"},
	} {
		t.Run(name, func(t *testing.T) {
			need(t, testbed.Needs{shell.args[0]: shell.args[0]})
			t.Parallel()
			dir, err := os.MkdirTemp("", "home") // short enough for a socket
			must(t, err)
			t.Cleanup(func() { _ = os.RemoveAll(dir) })
			me := homeFolder{t, dir}
			serveNames(t, filepath.Join(dir, "node"))
			me.write("my key.pub", "")
			term := startTerminal(t, me.command(shell.args[0], shell.args[1:]...))
			term.press(shell.setup+"; words() { printf '<%s>' \"$@\"; echo; }; PS1='ready''$ '\r", `ready\$ `)
			for keys, want := range map[string]string{
				"vol\tsh\th\t":                      "<volume><show><home>",
				"snapshot delete home \t--w\t":      "<home><monday><--wait>",
				"snapshot delete logs \t":           odd,
				"snapshot delete logs 'a\t":         odd,
				"snapshot delete logs \"a\t":        odd,
				"snapshot create home,\t":           "<home,logs>",
				"lock break home:\t":                "<home:0:12>",
				"key add me my\t--role=r\t":         "<my key.pub><--role=read-only>",
				"serve --con\tmy\t":                 "<--config><my key.pub>",
				"--data no\t volume show h\t":       "<home>",
				"export add '$(touch ran)' --acc\t": "<$(touch ran)><--access>",
			} {
				// The line is then given to a function that prints its words.
				printed := term.press("sheaf --data ~/node "+keys+"\x01words \r", `<sheaf>.*ready\$ `)
				if !strings.Contains(printed, want+"\r\n") {
					t.Errorf("%q: want %s in %q", keys, want, printed)
				}
			}
			term.press("sheaf --data ~/node volume create $(touch${IFS}ran) --acc\t", "ess")
			if _, err := os.Stat(filepath.Join(dir, "ran")); err == nil {
				t.Error("a Tab ran a command")
			}
		})
	}
}
