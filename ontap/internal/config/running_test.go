package config

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
)

func TestWhatNeedsARestart(t *testing.T) {
	const node, snmp = "nodes: [{name: n1, disks: disk, ports: {nfs: 1}}]\n", "snmp: {community: sesame}\n"
	own, err := Parse("/etc/sheaf/appliance.yaml", []byte(node+snmp+"nfs4: {lease: 9s}"))
	if err == nil {
		err = own.Choose("")
	}
	if err != nil {
		t.Fatal(err)
	}
	var running Config
	sent, err := json.Marshal(own.Running())
	if err != nil || json.Unmarshal(sent, &running) != nil || strings.Contains(string(sent), "sesame") {
		t.Fatalf("a node tells %s: %v", sent, err)
	}
	for text, want := range map[string]string{
		node + snmp + "nfs4: {lease: 9s}": "[]", // the disk's path starts at the node's folder
		new(running.Portable()).YAML():    "[]",
		"volumes: []":                     "[]",
		"admin: {ssh: off}":               "[{admin.ssh true false []}]",
		node:                              "[{nfs4.lease 9s 30s []} {snmp on off []}]",
		"nodes: [{cache: 1G, disks: disk}]\nnfs4: {lease: 9s}\nsnmp: {community: sesame, location: here}": "[{cache  1GiB []} {ports.nfs 1  []} {snmp on as in the file []}]",
	} {
		p, err := running.Propose("elsewhere/new.yaml", []byte(text), []Node{running.Node})
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(p.Restarts(&running, p.Nodes[0])); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}

func TestAliasesCannotMultiplyAFile(t *testing.T) {
	text := "volumes:\n  - {name: v, exports: &e [{clients: [" + strings.Repeat("10.10.10.10, ", 500) + "]}]}\n"
	for i := range 1000 {
		text += fmt.Sprintf("  - {name: v%d, exports: *e}\n", i)
	}
	if _, err := Parse("a.yaml", []byte(text)); err == nil || strings.Contains(err.Error(), "\n") || !strings.Contains(err.Error(), "more than 2MiB of values") {
		t.Errorf("got %.300v", err)
	}
}
