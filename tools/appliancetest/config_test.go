package appliancetest

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

type jobProgress struct {
	ID, Done, Total int
	State, Unit     string
}

func TestPreviewsAndProgressAtATerminal(t *testing.T) {
	need(t, testbed.Needs{"openssh-client": "ssh"})
	t.Parallel()
	c := launch(t, testbed.ClusterSpec{
		Layout: testbed.Apart, Nodes: []string{"cache: 32MiB", "cache: 33MiB", "cache: 34MiB"}, Floating: 2, Volumes: openVolume,
	})
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	me, data := homeFolder{t, t.TempDir()}, "--data="+filepath.Join(n1.Dir, "data")
	sheaf := func(status int, pattern string, args ...string) string {
		t.Helper()
		return me.run(me.command("sheaf", append(args, data)...), "", status, pattern)
	}
	me.run(me.command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "alice"), "", 0, "")
	sheaf(0, "", "key", "add", "alice", "alice.pub", "--role", "admin")
	me.write("known_hosts", sheaf(0, "", "key", "host"))

	// Every node exports the same, and finds nothing to do in that.
	exported := sheaf(0, `(?s)cache: 32MiB.*cache: 33MiB.*cache: 34MiB`, "config", "export")
	if other := me.run(me.ssh("alice", n2, "config", "export"), "", 0, ""); other != exported {
		t.Errorf("n1 exports\n%s\nand n2\n%s", exported, other)
	}
	me.run(me.ssh("alice", n3, "config", "apply", "-"), exported, 0, `^Nothing to change[^\n]*\n$`)

	// An address that no node could hold is refused, and another goes only once the preview is accepted.
	me.write("far.yaml", "floating: 198.19.200.1/24")
	sheaf(1, `(?s)node n1 cannot take the new floating addresses.*nothing was changed`, "config", "apply", "far.yaml")
	kept, dropped := c.Floating[0], c.Floating[1]
	me.write("part.yaml", fmt.Sprintf("floating: %s/24\nnfs4: {lease: 20s}\nvolumes: [{name: lone, copies: 1}]", kept))
	term := startTerminal(t, me.command("sheaf", data, "config", "apply", "part.yaml"))
	term.press("", `~ floating addresses.*\+ volume lone.*3 stripes, 1 copy.*nfs4.lease +30s +20s +n1, n2, n3.*Make 2 changes\? \[y/N\] `)
	term.press("n\r", "nothing was changed")
	term.wantStatus(1)
	sheaf(1, "no volume", "volume", "show", "lone")
	term = startTerminal(t, me.command("sheaf", data, "config", "apply", "part.yaml"))
	term.press("", `\[y/N\] `)
	term.press("y\r", "Made 2 changes")
	term.wantStatus(0)

	// A member that is down holds a job up at two thirds.
	for _, name := range []string{"cli", "shell", "ssh"} {
		sheaf(0, "", "snapshot", "create", "lone", name)
	}
	must(t, n3.Stop())
	const bar, goesOn = `\[={13}[ .]{7}\] 2/3 members +\d+s +waiting: `, "interrupted, but job (\\d+) goes on: `sheaf job watch \\d+` follows it"
	terms := map[string]*terminal{
		"cli":   startTerminal(t, me.command("sheaf", data, "snapshot", "delete", "lone", "cli", "--yes", "--wait")),
		"shell": startTerminal(t, me.command("sheaf", data, "shell")),
		"ssh":   startTerminal(t, me.ssh("alice", n2)),
	}
	for _, name := range []string{"shell", "ssh"} {
		terms[name].press("", "> ")
		terms[name].press("snapshot delete lone "+name+" --yes --wait\r", "")
	}
	for _, term := range terms {
		term.press("", bar)
		term.press("\x03", goesOn)
	}
	if err := terms["cli"].program.Wait(); fmt.Sprint(err) != "signal: interrupt" {
		t.Errorf("the command ended with %v, so a script that gave it would go on", err)
	}
	jobs := ask[[]jobProgress](t, n2, "job", "list")
	last := jobs[len(jobs)-1]
	if want := (jobProgress{last.ID, 2, 3, "running", "members"}); last != want {
		t.Errorf("the job is %+v, want %+v", last, want)
	}

	// Only a terminal without --json gets a bar. The node's old file does not bring the address back.
	job := fmt.Sprint(last.ID)
	var piped strings.Builder
	pipe := me.command("sheaf", data, "job", "watch", job)
	pipe.Stdout, pipe.Stderr = &piped, &piped
	must(t, pipe.Start())
	asJSON := startTerminal(t, me.command("sheaf", data, "job", "watch", job, "--json"))
	term = startTerminal(t, me.command("sheaf", data, "job", "watch", job))
	term.press("", `2/3 members +1s`)
	_, err := n3.Start()
	must(t, err)
	term.press("", `\r\x1b\[KJob \d+ [^\n]*done`)
	term.wantStatus(0)
	must(t, pipe.Wait())
	if text := piped.String() + asJSON.press("", `"done": 3,.*\}`); strings.Contains(text, "\x1b") || strings.Contains(text, "[=") {
		t.Errorf("a bar is in %q", text)
	}
	if !strings.Contains(n3.Log(), "change floating addresses from "+kept+"/24 to") {
		t.Error("n3 does not say that its file has other floating addresses")
	}
	if holders, err := c.Holders(dropped); err != nil || len(holders) > 0 {
		t.Errorf("%s is held by %v, %v", dropped, holders, err)
	}
	_, err = c.AwaitHolder(kept)
	must(t, err)
}
