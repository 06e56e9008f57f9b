package config

import (
	"strings"
	"testing"
)

func TestDirectoryAndDemandsSurviveASummary(t *testing.T) {
	c, err := Parse("/etc/sheaf/a.yaml", []byte(`
directory: {passwd: p, group: /g, ttl: 90s}
volumes: [{name: v, exports: [{clients: [ws1, "*.a.b"], sec: [krb5i, sys], tls: required, reserved_ports: true, server_groups: yes, label: s1, trusted: true}]}]`))
	if err != nil || c.Directory != (Directory{Passwd: "/etc/sheaf/p", Group: "/g", TTL: 90}) {
		t.Fatalf("got %+v, %v", c, err)
	}
	text := new(c.Summary()).YAML()
	if again, err := Parse("b.yaml", []byte(text)); err != nil || again.Directory != c.Directory ||
		!again.Volumes[0].Exports[0].SameTerms(&c.Volumes[0].Exports[0]) || !strings.Contains(text, `["ws1", "*.a.b"]`) || !strings.Contains(text, `"krb5i:sys"`) {
		t.Errorf("got %v from\n%s", err, text)
	}
}

func TestAWitnessReachesTheDirectory(t *testing.T) {
	c, err := Parse("a.yaml", []byte("directory: {witness: ad user}"))
	if err == nil {
		c, err = Parse("b.yaml", []byte(new(c.Summary()).YAML()))
	}
	if err != nil {
		t.Fatal(err)
	}
	if got, err := c.Directory.Names(); got.Witness != "ad user" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestDirectoryAndDemandMistakes(t *testing.T) {
	rule := func(keys string) string { return "volumes: [{name: v, exports: [{clients: ws1, " + keys + "}]}]" }
	for text, want := range map[string]string{
		"directory: {passwd: p}": "go together", "directory: {ttl: 0s}": "from 1s to 24h", "directory: {hosts: ~/h}": "full path",
		"directory: {witness: -s}": "not the name of a user", "directory: {witness: w, passwd: p, group: g}": "is for getent",
		rule("sec: [any, krb5]"): "stands alone", rule("sec: [krb5, any]"): "stands alone", rule("sec: []"): "has no value",
		rule("tls: true"): "off, required or mutual", rule("secure: true"): "reserved_ports: true", rule("label: top"): "label: ",
	} {
		if _, err := Parse("a.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
