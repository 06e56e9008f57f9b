package config

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

// hiddenSNMP matches the comment that stands for a key snmp with secrets in it.
var hiddenSNMP = regexp.MustCompile(`(?m)^# Note: secrets are never printed.*\n# snmp:\n(#   .*\n)+`)

func parseSNMP(t *testing.T, path, text string) *Config {
	t.Helper()
	c, err := Parse(path, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestSNMPSecretsAreNeverPrinted(t *testing.T) {
	c := parseSNMP(t, "a.yaml", `snmp:
  community: sesame-1
  users: {name: nms, auth: sha1, auth_passphrase: sesame-2, priv: aes256c, priv_passphrase: sesame-3}
  traps: [10.0.0.1, "::1", {to: "nms.example.com:1162", community: sesame-4}, {to: "[::1]:7", user: nms}]`)
	want := &SNMP{
		Community: SNMPSecret{text: "sesame-1"},
		Users:     []SNMPUser{{"nms", SHA, SNMPSecret{text: "sesame-2"}, AES256C, SNMPSecret{text: "sesame-3"}}},
		Traps: []TrapTarget{
			{To: "10.0.0.1:162"}, {To: "[::1]:162"}, {To: "nms.example.com:1162", Community: SNMPSecret{text: "sesame-4"}}, {To: "[::1]:7", User: "nms"},
		},
	}
	if !reflect.DeepEqual(c.SNMP, want) {
		t.Errorf("got %+v", c.SNMP)
	}
	encoded, err := json.Marshal(c.Summary())
	var decoded Summary
	if err != nil || json.Unmarshal(encoded, &decoded) != nil {
		t.Fatalf("%s: %v", encoded, err)
	}
	text := new(c.Summary()).YAML()
	for _, shown := range []string{text, string(encoded), fmt.Sprintf("%+v %#v", c.SNMP, c.SNMP)} {
		if strings.Contains(shown, "sesame") || !strings.Contains(shown, "nms.example.com") {
			t.Errorf("got %s", shown)
		}
	}
	if decoded.YAML() != text {
		t.Errorf("through JSON it is %s", decoded.YAML())
	}
	// What is printed must not serve with a secret that everybody knows.
	if again := parseSNMP(t, "a.yaml", text); again.SNMP != nil {
		t.Errorf("its summary gives %+v", again.SNMP)
	}
	_, uncommented, _ := strings.Cut(strings.ReplaceAll(c.SNMP.YAML(), "\n# ", "\n"), "\n")
	if _, err := Parse("a.yaml", []byte(uncommented)); err == nil || !strings.Contains(err.Error(), "write the secret itself") {
		t.Errorf("got %v", err)
	}
}

func TestSNMPSecretsInFiles(t *testing.T) {
	dir := t.TempDir()
	c := parseSNMP(t, filepath.Join(dir, "a.yaml"), `snmp:
  community_file: word
  clients: [10.0.0.0/8, localhost]
  location: 'Rack "4", Zürich'
  contact: ops@example.com
  users: [{name: nms, auth_passphrase_file: word, priv_passphrase_file: word}]
  traps: [nms, {to: nms, user: nms}, {to: nms, community_file: word}]`)
	if again := parseSNMP(t, "b.yaml", new(c.Summary()).YAML()); !reflect.DeepEqual(again.SNMP, c.SNMP) {
		t.Errorf("its summary gives %+v, not %+v", again.SNMP, c.SNMP)
	}
	if _, _, err := c.SNMP.WithSecrets(); err == nil || !strings.Contains(err.Error(), "community_file") {
		t.Errorf("without the file: got %v", err)
	}
	write := func(text string) {
		if err := os.WriteFile(filepath.Join(dir, "word"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("short\n")
	if _, _, err := c.SNMP.WithSecrets(); err == nil || !strings.Contains(err.Error(), "auth_passphrase_file") {
		t.Errorf("with a short passphrase: got %v", err)
	}
	write("long enough\n")
	s, warnings, err := c.SNMP.WithSecrets()
	if err != nil || len(warnings) > 0 {
		t.Fatal(warnings, err)
	}
	for kind, secret := range s.secrets() {
		if secret.Reveal() != "long enough" {
			t.Errorf("%s is %q", kind.key, secret.Reveal())
		}
	}
	if u := c.SNMP.Users[0]; u.Auth != SHA256 || u.Priv != AES || u.AuthPassphrase.Reveal() != "" {
		t.Errorf("the original has %+v", u)
	}
	if err := os.Chmod(filepath.Join(dir, "word"), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, warnings, _ := c.SNMP.WithSecrets(); len(warnings) == 0 {
		t.Error("no warning of a file that all can read")
	}
}

func TestSNMPMistakes(t *testing.T) {
	const user = "name: nms, auth_passphrase: sesame-1, priv_passphrase: sesame-2"
	for text, want := range map[string]string{
		"{}": "would answer nobody", "sesame": "is written as key: value",
		"{comunity: sesame}":                                                    `did you mean "community"?`,
		`{community: ""}`:                                                       "choose one of 1 to 127",
		"{community: sesame, community_file: f}":                                "remove one",
		`{community: sesame, location: "a\nb"}`:                                 "one line",
		"{community: sesame, clients: 10.*}":                                    "did you mean 10.0.0.0/8?",
		"{community: sesame, traps: 10.0.0.256}":                                "is not a receiver",
		"{community: sesame, traps: 0.0.0.0}":                                   "is not a receiver",
		"{community: sesame, traps: 'nms:0'}":                                   "from 1 to 65535",
		"{community: sesame, traps: {community: sesame}}":                       "has no address",
		"{users: {name: nms, auth_passphrase: sesame}}":                         "choose one of 8 to 255",
		"{users: {name: nms, auth_passphrase: sesame-1}}":                       "only authPriv",
		"{users: {name: nms}}":                                                  "has no auth_passphrase",
		"{users: {auth: SHA}}":                                                  "has no name",
		"{users: {name: 'a b'}}":                                                "without spaces",
		"{users: {" + user + ", auth: md5}}":                                    "MD5 is too weak",
		"{users: {" + user + ", priv: sesame}}":                                 "choose one of AES, AES-192",
		"{users: [{" + user + "}, {" + user + "}]}":                             "listed twice",
		"{users: {" + user + "}, traps: nms}":                                   `did you mean {to: "nms:162", user: nms}?`,
		"{traps: {to: nms, user: nmss}, users: {" + user + "}}":                 `did you mean "nms"?`,
		"{users: {" + user + "}, traps: {to: a, user: nms, community: sesame}}": "remove one",
	} {
		_, err := Parse("a.yaml", []byte("cluster: lab\nsnmp: "+text))
		if err == nil || !strings.HasPrefix(err.Error(), "a.yaml:2: ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
