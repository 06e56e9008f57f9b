package appliancetest

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestEachDoorLeavesARecord(t *testing.T) {
	need(t, testbed.Needs{"curl": "curl", "openssh-client": "ssh", "tar": "tar"})
	t.Parallel()
	c := startClusterWith(t, 1, testbed.ClusterSpec{Floating: 1})
	n, dir := c.Nodes[0], t.TempDir()
	run := func(input []byte, program string, args ...string) []byte {
		t.Helper()
		var stderr strings.Builder
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Dir, cmd.Stdin, cmd.Stderr = dir, bytes.NewReader(input), &stderr
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v: %s", program, err, &stderr)
		}
		return output
	}
	authority, err := n.Sheaf("certificate", "show", "--pem")
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "ca.pem"), []byte(authority), 0o600))
	token := ask[struct{ Token, Server string }](t, n, "token", "create", "viewer")
	run(nil, "ssh-keygen", "-q", "-N", "", "-t", "ed25519", "-f", "id")
	ask[any](t, n, "key", "add", "alice", filepath.Join(dir, "id.pub"), "--role", "admin")
	post := func(path, body string) {
		run(nil, "curl", "-sS", "--noproxy", "*", "--max-time", "60", "--cacert", "ca.pem", "--oauth2-bearer", token.Token, "--json", body, token.Server+path)
	}
	ssh := func(command string) []byte {
		return run(nil, "ssh", "-F", "none", "-i", "id", "-p", "9424", "-o", "BatchMode=yes", "-o", "IdentityAgent=none",
			"-o", "StrictHostKeyChecking=accept-new", "-o", "UserKnownHostsFile=known", "alice@"+n.Address, command)
	}

	post("/v1/volume/list", "{}")
	post("/v1/volume/delete", `{"volume": "vol0", "yes": true}`)
	post("/v1/support/bundle", "{}")
	ssh("snapshot create vol0 one")
	events := run(ssh("support bundle"), "tar", "-xzO", "--wildcards", "*/events.txt")
	if want := c.Floating[0] + " has moved to n1"; !strings.Contains(string(events), want) {
		t.Errorf("the bundle's events lack %q:\n%s", want, events)
	}

	var got []string
	for _, r := range ask[[]struct{ Who, Via, From, Command, Result string }](t, n, "audit", "list") {
		if strings.HasPrefix(r.From, "198.18.") {
			r.Via += " as " + r.Who
		}
		got = append(got, fmt.Sprintf("%s by %s: %s", r.Command, r.Via, r.Result))
	}
	if want := []string{
		"floating set by file: done", "volume create by file: done", "token create by socket: done", "key add by socket: done",
		"volume delete by https as viewer: refused", "support bundle by https as viewer: refused",
		"snapshot create by ssh as alice: done", "support bundle by ssh as alice: done",
	}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
