package config

import (
	"fmt"
	"math"
	"net/netip"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

const sample = `# Café
cluster: lab
nodes:
  - name: n1
    address: [192.0.2.1, "::1"]
    role: both
    disks: "/disks/bob’s #1"
    cache: 1GiB
    ports: {nfs: 2050, metrics: 0}
volumes:
  - name: vol0
    size: 10GiB
    mode: "0750"
    owner: "10:10"
    exports:
      - {clients: 192.0.2.0/24, access: rw, root_squash: false}
      - clients: "*"
        access: ro
        all_squash: true
        anon_uid: 7
  - name: bare
  - {name: closed, exports: []}
`

const understood = `cluster: "lab"
nfs4:
  lease: 30s
  pnfs: floating
admin:
  https: true
  ssh: true
nodes:
  - name: "n1"
    address: ["192.0.2.1", "::1"]
    disks: ["/disks/bob’s #1"]
    cache: 1GiB
    ports:
      nfs: 2050
      metrics: 0
volumes:
  - name: "vol0"
    size: 10GiB
    stripes: 1
    stripe_width: 1MiB
    copies: 1
    mode: "0750"
    owner: "10:10"
    exports:
      - {clients: ["192.0.2.0/24"], access: rw, root_squash: false, all_squash: false, anon_uid: 65534, anon_gid: 65534}
      - {clients: ["*"], access: ro, root_squash: true, all_squash: true, anon_uid: 7, anon_gid: 65534}
  - name: "bare"
    size: 100GiB
    stripes: 1
    stripe_width: 1MiB
    copies: 1
    mode: "1777"
    owner: "65534:65534"
    exports:
      - {clients: ["127.0.0.0/8", "::1", "192.0.2.1"], access: rw, root_squash: true, all_squash: false, anon_uid: 65534, anon_gid: 65534}
  - name: "closed"
    size: 100GiB
    stripes: 1
    stripe_width: 1MiB
    copies: 1
    mode: "1777"
    owner: "65534:65534"
    exports: []
`

func summary(data string) (string, error) {
	c, err := Parse("a.yaml", []byte(data))
	if err != nil {
		return "", err
	}
	s := c.Summary()
	return s.YAML(), nil
}

func edited(t *testing.T, pairs ...string) string {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(sample, pairs[i]) {
			t.Fatalf("the sample has no %q", pairs[i])
		}
	}
	return strings.NewReplacer(pairs...).Replace(sample)
}

func encoded(t *testing.T, e encoding.Encoding, text string) string {
	t.Helper()
	data, err := e.NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	windows := edited(t, "\n", "\r\n")
	for name, data := range map[string]string{
		"plain":               sample,
		"its own summary":     understood,
		"BOM":                 "\ufeff" + sample,
		"CRLF":                windows,
		"CR":                  edited(t, "\n", "\r"),
		"UTF-16LE":            encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), windows),
		"UTF-16BE":            encoded(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), windows),
		"UTF-16LE, no BOM":    encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), windows),
		"UTF-16BE, no BOM":    encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), windows),
		"UTF-32":              encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), sample),
		"code page comment":   edited(t, "Café", encoded(t, charmap.Windows1252, "Café")),
		"non-breaking spaces": edited(t, "  ", "\u00a0\u00a0", ": ", ":\u00a0", "10GiB", "10\u202fGiB"),
		"curly quotes":        edited(t, `"0750"`, "“0750”", `"10:10"`, "‘10:10’", `"*"`, "„*“", `"::1"`, "“::1”"),
		"no quotes":           edited(t, `"0750"`, "0750", `"10:10"`, "10:10", `"*"`, "* # all", `"::1"`, "::1"),
		"list without []":     edited(t, `[192.0.2.1, "::1"]`, "192.0.2.1, ::1"),
		"list with dashes":    edited(t, ` [192.0.2.1, "::1"]`, "\n    - 192.0.2.1\n    - ::1", `"*"`, "[*]"),
		"list over lines":     edited(t, `[192.0.2.1, "::1"]`, "[\n      192.0.2.1,\n      ::1\n    ]"),
		"other spellings":     edited(t, "10GiB", "10 gb", `"0750"`, "750", "false", "Off", "true", "yes", "access: ro", "access: Read-Only"),
		"harmless tabs":       edited(t, "size: ", "size:\t", "lab\n", "lab\t# name\n\t\n"),
		"markers and fences":  "```yaml\n---\n" + sample + "...\n```\n",
		"no floating address": sample + "floating: []\n",
		"alias":               edited(t, "name: bare", "name: bare\n    stripes: &one 1\n    copies: *one"),
	} {
		got, err := summary(data)
		if diff := cmp.Diff(understood, got); err != nil {
			t.Errorf("%s: %v", name, err)
		} else if diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestProblemsNameTheirLineAndFix(t *testing.T) {
	for _, test := range []struct{ old, new, want string }{
		{sample, "# nothing\n", `1: the file has no settings`},
		{sample, "- a\n", `1: the file is written as key: value`},
		{"cluster:", "clutser:", `2: unknown key "clutser" in the file (did you mean "cluster"?)`},
		{"cluster: lab", "size: 1G", `2: "size" is not a key of the file: indent it under an item of "volumes"`},
		{"cluster: lab", "cluster: lab\n---", `4: a second document`},
		{"role: both", "colour: red", `6: unknown key "colour" in a node, whose keys are address, cache,`},
		{"root_squash: false", "no_root_squash", `16: unknown key "no_root_squash" in an export rule (did you mean "root_squash: false"?)`},
		{"access: rw", "access:rw", `16: unknown key "access:rw" in an export rule (did you mean "access: rw"?)`},
		{"anon_uid: 7", "access: rw", `20: "access" is given twice, here and in line 18`},
		{"name: bare", "name: vol0", `21: the volume "vol0" is listed twice, here and in line 11`},
		{"name: bare", "size: 1G", `21: this volume has no name`},
		{"name: bare", "name:bare", `21: a key needs a colon and a space (did you mean "name: bare"?)`},
		{"name: bare", `name: "\e[2J"`, `21: name: "\x1b[2J" cannot name a volume`},
		{"    size", "\tsize", `12: this line is indented with a tab`},
		{"size: 10GiB", "size:10GiB", `12: a key needs a colon and a space (did you mean "size: 10GiB"?)`},
		{"size: 10GiB", "size = 10GiB", `12: a key needs a colon and a space (did you mean "size: 10GiB"?)`},
		{"    mode", "   mode", `13: not valid YAML (did not find expected '-' indicator): line this up`},
		{"    mode", "     mode", `13: not valid YAML (mapping values are not allowed in this context): line this key up`},
		{`"::1"]`, `"::1"`, `5: not valid YAML (did not find expected ',' or ']'): close the list`},
		{"anon_uid: 7", `anon_uid: "7`, `20: not valid YAML (found unexpected end of stream): close the quotes`},
		{"name: n1", "name: n\xe9", `4: "\xe9" is not text: remove it, or save the file as UTF-8`},
		{"10GiB", "", `12: size has no value`},
		{"10GiB", "[1G]", `12: size takes a single value`},
		{"10GiB", "10", `12: size: a volume holds between 1 MiB and 1 EiB, not 10 B: a bare number is bytes (did you mean 10GiB?)`},
		{"size: 10GiB", "copies: 3", `12: copies: 3 copies need 3 D-blades`},
		{"size: 10GiB", "stripes: 2", `12: stripes: 2 stripes need 2 D-blades`},
		{"size: 10GiB", "stripe_width: 3M", `12: stripe_width: a stripe's width is a power of two`},
		{"cache: 1GiB", "cache: 1M", `8: cache: the cache takes between 32 MiB`},
		{`"*"`, "! 10.0.0.1", `17: clients: YAML takes "!" for a tag`},
		{"metrics: 0", "metrics: 20048", `9: port 20048 is the standard one of mount`},
		{"metrics: 0", "metrics: 2050", `9: metrics: port 2050 is given twice`},
		{"192.0.2.1,", "192.0.2.1/24,", `5: address: 192.0.2.1/24 has a network's length (did you mean 192.0.2.1?)`},
		{"clients: 192.0.2.0/24, ", "", `16: an export rule needs at least one client`},
		{`"*"`, "[]", `17: clients has no value`},
		{`"*"`, "!10.0.0.1 10.0.0.0/8", `17: clients: YAML takes "!10.0.0.1" for a tag`},
		{"true", "maybe", `19: all_squash: "maybe" is neither true nor false`},
		{"anon_uid: 7", "root_squash: no", `17: all_squash squashes root too`},

		{"cluster: lab", "floating: [192.0.2.9]", `2: floating: "192.0.2.9" lacks the length of its network (did you mean 192.0.2.9/24?)`},
		{"cluster: lab", "floating: [192.0.2.0/24]", `2: floating: 192.0.2.0/24 is a network`},
		{"cluster: lab", "floating: [192.0.2.1/24]", `2: floating: 192.0.2.1 is given twice`},
		{"cluster: lab", "secret: hunter22", `2: unknown key "secret" in the file (did you mean "secret_file"?)`},
		{"volumes:", "  - name: n2\nvolumes:", `10: node n2 has no address`},
		{"volumes:", "  - address: 192.0.2.2\nvolumes:", `10: this node has no name`},
		{"volumes:", "  - {name: n1, address: 192.0.2.2}\nvolumes:", `10: the node "n1" is listed twice, here and in line 4`},
		{"volumes:", "  - {name: n2, address: 192.0.2.1}\nvolumes:", `10: 192.0.2.1 is also the address of node n1`},
		{"volumes:", "  - {name: n2, address: 0.0.0.0}\nvolumes:", `10: the other nodes cannot reach n2 at 0.0.0.0`},
		{"volumes:", "  - {name: n2, address: 192.0.2.2, role: nblade, disks: d}\nvolumes:", `10: a node with the role nblade keeps no data`},
		{"role: both", "role: head", `6: role: "head" is not a role`},
		{"metrics: 0", "fabric: 0", `9: fabric: the other nodes must know this port`},
		{`"/disks/bob’s #1"`, "[/a, /b]", `7: disks: several disks on one node are not in this release`},
	} {
		_, err := summary(edited(t, test.old, test.new))
		if err == nil || !strings.HasPrefix(err.Error(), "a.yaml:"+test.want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q:\n got %v\nwant a.yaml:%s", test.new, err, test.want)
		}
	}
}

func TestWorkIsBounded(t *testing.T) {
	_, err := summary("volumes:\n" + strings.Repeat("  - {nmae: a}\n", 100))
	if err == nil || strings.Count(err.Error(), "did you mean") != maxProblems {
		t.Errorf("got %v", err)
	}
	if _, err = summary("volumes: &v [{name: a, exports: *v}]\n"); err == nil {
		t.Error("a list that holds itself was accepted")
	}
	if _, err := Load("/dev/zero"); err == nil || !strings.Contains(err.Error(), "larger than 1MiB") {
		t.Errorf("got %v", err)
	}
}

func TestDiskIsFoundBesideTheFile(t *testing.T) {
	c, err := Parse("/etc/sheaf/a.yaml", []byte("nodes: [{disks: ../disk.img}]"))
	if err != nil || c.Nodes[0].Disk != "/etc/disk.img" {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestShippedFileServesOnlyThisMachine(t *testing.T) {
	c, err := Load("../../../" + DefaultFile)
	if err != nil || c.Choose("") != nil {
		t.Fatal(err)
	}
	spec := c.Volumes[0].Spec(c.Node.Addresses)
	v := vldb.Volume{Exports: spec.Exports}
	local := v.ExportFor(c.Node.Addresses[0])
	if spec.Name != "vol0" || spec.Root.Mode&0o777 != 0o777 || !c.Node.Addresses[0].IsLoopback() ||
		local == nil || local.ReadOnly || v.ExportFor(netip.MustParseAddr("192.168.1.1")) != nil {
		t.Errorf("got %+v on %v", spec, c.Node.Addresses)
	}
}

const cluster = `volumes: [{name: vol0}]
nodes:
  - {name: n1, address: 198.18.0.1}
  - {name: n2, address: 198.18.0.2, role: dblade}
  - {name: n3, address: 198.18.0.3, ports: {fabric: 7}}
  - {name: n4, address: 198.18.0.4, role: nblade}
floating: [198.18.0.51/24, 198.18.0.52/24]
snmp: {community: lab}
nfs4: {lease: 15s}
`

func TestSeveralNodes(t *testing.T) {
	c, err := Parse("a.yaml", []byte(cluster))
	if err != nil {
		t.Fatal(err)
	}
	if v := c.Summary().Volumes[0]; v.Stripes != 3 || v.Copies != 3 || len(c.Floating) != 2 || c.SNMP.Community.Reveal() != "lab" || c.NFS4.Lease.Seconds() != 15 {
		t.Errorf("got %+v of %+v", v, c)
	}
	for name, want := range map[string]string{"": "say with --node", "n5": "choose from n1, n2, n3, n4"} {
		if err := c.Choose(name); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", name, err, want)
		}
	}
	if err := c.Choose("n3"); err != nil || new(c.Node.Profile()).Fabric().String() != "198.18.0.3:7" {
		t.Errorf("got %+v, %v", c.Node, err)
	}
	allButN3 := func(a netip.Addr) bool { return a != c.Node.Addresses[0] }
	for i, want := range []value.Size{defaultCache(3), defaultCache(3), defaultCache(1), defaultCache(3)} {
		if got := c.cacheOf(&c.Nodes[i], allButN3); got != want {
			t.Errorf("n%d has a cache of %s, want %s", i+1, got, want)
		}
	}
}

func TestSecret(t *testing.T) {
	file := t.TempDir() + "/secret"
	if err := os.WriteFile(file, []byte("sixteen bytes..!\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		nodes                int
		variable, file, want string
	}{
		{1, "", "", `"" [] <nil>`},
		{3, "", "", "needs a shared secret"},
		{3, "1234567", "", "SHEAF_SECRET is too short, with 7 bytes"},
		{3, "12345678", "", `"12345678" [the secret in SHEAF_SECRET has fewer than 16 bytes`},
		{3, "12345678", file, `"sixteen bytes..!" [] <nil>`},
		{3, "12345678", file + "s", "cannot read the secret_file"},
	} {
		t.Setenv(SecretVariable, test.variable)
		secret, warnings, err := (&Config{Nodes: make([]Node, test.nodes), SecretFile: test.file}).Secret()
		if got := fmt.Sprintf("%q %v %v", secret, warnings, err); !strings.Contains(got, test.want) {
			t.Errorf("got %s, want %s", got, test.want)
		}
	}
}

func TestCgroupLimit(t *testing.T) {
	for want, files := range map[uint64]map[string]string{
		math.MaxUint64: {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "max\n"},
		100:            {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/memory.max": "100\n", "sys/fs/cgroup/a/b/memory.max": "200\n"},
		300:            {"proc/self/cgroup": "5:cpu:/x\n4:memory:/docker/x\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "300\n"},
	} {
		root := fstest.MapFS{}
		for name, text := range files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := cgroupLimit(root); got != want {
			t.Errorf("%v: got %d, want %d", files, got, want)
		}
	}
}

// Whatever is accepted must mean the same when it is printed and read again, but for secrets.
func FuzzParse(f *testing.F) {
	shipped, err := os.ReadFile("../../../" + DefaultFile)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(shipped))
	f.Add(sample)
	f.Add(cluster)
	f.Add("snmp: {community_file: /c, location: here, users: {name: u, auth_passphrase_file: /a, priv_passphrase_file: /p}, traps: [nms]}")
	f.Fuzz(func(t *testing.T, data string) {
		first, err := summary(data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "a.yaml:") {
				t.Fatalf("an error without a place: %v", err)
			}
			return
		}
		if second, err := summary(first); err != nil || second != hiddenSNMP.ReplaceAllString(first, "") {
			t.Fatalf("%s\ncame back as\n%s\n%v", first, second, err)
		}
	})
}
