package appliancetest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// Debian's Net-SNMP comes without the IETF's base modules. Erlang's library has them.
const baseMIBs = "/usr/lib/erlang/lib/snmp-*/mibs"

const (
	hrStorageEntry = ".1.3.6.1.2.1.25.2.3.1"
	overV2c        = "-v2c -c lab"
	overV3         = "-v3 -l authPriv -u nms -a SHA-256 -A auth-sesame -x AES -X priv-sesame"
	passphrases    = "auth_passphrase: auth-sesame, priv_passphrase: priv-sesame"
)

// netSNMP runs Net-SNMP's programs with SHEAF-MIB, and without this machine's settings.
type netSNMP struct {
	t   *testing.T
	env []string
}

func newNetSNMP(t *testing.T) netSNMP {
	t.Helper()
	need(t, testbed.Needs{"snmp": "snmpwalk", "snmptrapd": "snmptrapd", "smitools": "smilint"})
	base, _ := filepath.Glob(baseMIBs)
	if len(base) == 0 {
		t.Skip("the base MIBs are missing: install erlang-snmp")
	}
	dir := t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, "cert_indexes"), 0o700)) // or its making is announced
	path := strings.Join([]string{base[0], "/usr/share/snmp/mibs", filepath.Join(bed.Module, "monitoring")}, ":")
	return netSNMP{t, append(os.Environ(), "SNMPCONFPATH="+dir, "SNMP_PERSISTENT_DIR="+dir, "MIBDIRS="+path, "SMIPATH="+path,
		"MIBS=SNMPv2-MIB:SNMP-FRAMEWORK-MIB:SNMP-MPD-MIB:SNMP-TARGET-MIB:SNMP-USER-BASED-SM-MIB:SHEAF-MIB")}
}

func (s netSNMP) command(words ...string) *exec.Cmd {
	args := strings.Fields(strings.Join(words, " "))
	cmd := exec.CommandContext(s.t.Context(), args[0], args[1:]...)
	cmd.Env = s.env
	return cmd
}

func (s netSNMP) run(words ...string) string {
	s.t.Helper()
	printed, err := s.command(words...).CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", words, err, printed)
	}
	return string(printed)
}

// walkUntil waits for a walk that has all the lines.
func (s netSNMP) walkUntil(n *testbed.Node, lines ...string) (walked string) {
	s.t.Helper()
	must(s.t, testbed.Eventually(func() error {
		walked = s.run("snmpbulkwalk", overV3, n.Address, ".1")
		for _, line := range lines {
			if !strings.Contains(walked, line) {
				return fmt.Errorf("no %q in\n%s", line, walked)
			}
		}
		return nil
	}))
	if odd := regexp.MustCompile(`(?m)^.*(Wrong Type|out of range|Bad |Cannot |::netSnmp|::sheaf\w+Entry|::sheaf.* INTEGER: \d).*$`).FindString(walked); odd != "" {
		s.t.Errorf("the agent and the MIB disagree: %s", odd)
	}
	return walked
}

func sheafMIB() string { return filepath.Join(bed.Module, "monitoring", "SHEAF-MIB.txt") }

func TestTheMIBIsClean(t *testing.T) {
	t.Parallel()
	if printed := newNetSNMP(t).run("smilint -c /dev/null -l 9 -s", sheafMIB()); printed != "" {
		t.Error(printed)
	}
}

func TestNetSNMPReadsANode(t *testing.T) {
	t.Parallel()
	s := newNetSNMP(t)
	algorithms := [][2]string{{"SHA", "AES"}, {"SHA", "AES-256"}, {"SHA", "AES-256-C"}, {"SHA", "AES-192-C"}, {"SHA-224", "AES-192"}, {"SHA-384", "AES"}, {"SHA-512", "AES-256"}}
	users := "{name: nms, " + passphrases + "}"
	for i, a := range algorithms {
		users += fmt.Sprintf(", {name: u%d, auth: %s, priv: %s, %s}", i, a[0], a[1], passphrases)
	}
	c := startCluster(t, 1, "snmp: {community: lab, location: Rack 4, users: ["+users+"]}")
	n := c.Nodes[0]
	ask[any](t, n, "volume", "create", "huge", "--size", "100TiB")
	whole := s.walkUntil(n, "sysName.0 = STRING: n1", "sysLocation.0 = STRING: Rack 4", "sysObjectID.0 = OID: SHEAF-MIB::sheafAppliance",
		"25.1.1.0 = Timeticks: (", "25.2.2.0 = INTEGER: ",
		`25.2.3.1.3.1 = STRING: "/vol0"`, "25.2.3.1.4.1 = INTEGER: 4096\n", "25.2.3.1.5.1 = INTEGER: 262144\n",
		`25.2.3.1.3.2 = STRING: "/huge"`, "25.2.3.1.4.2 = INTEGER: 65536\n", "25.2.3.1.5.2 = INTEGER: 1677721600\n", "25.2.3.1.6.2 = INTEGER: ",
		"sheafVolumeSize.2 = Counter64: 109951162777600 bytes", "sheafClusterHealthy.0 = INTEGER: true(1)", "sheafCopyState.2.1.1 = INTEGER: upToDate(1)",
		"snmpEngineBoots.0 = INTEGER: 1\n")

	namesIn := func(walked string) []string {
		return slices.Compact(regexp.MustCompile(`(?m)^\S+`).FindAllString(walked, -1))
	}
	for _, walk := range []string{"snmpwalk " + overV2c, "snmpbulkwalk -Cr1000 " + overV2c, "snmpwalk " + overV3} {
		if walked := s.run(walk, n.Address, ".1"); !slices.Equal(namesIn(walked), namesIn(whole)) {
			t.Errorf("%s has\n%s\nand not\n%s", walk, walked, whole)
		}
	}
	for i, a := range algorithms {
		login := fmt.Sprintf("-v3 -l authPriv -u u%d -a %s -x %s -A auth-sesame -X priv-sesame", i, a[0], a[1])
		if got := s.run("snmpget -Oqv", login, n.Address, "sysName.0"); got != "n1\n" {
			t.Errorf("%s: got %s", a, got)
		}
	}
	if got := s.run("snmpget", overV2c, n.Address, "sheafVolumeName.9", hrStorageEntry+".99.1"); !regexp.MustCompile("No Such Instance.*\n.*No Such Object").MatchString(got) {
		t.Errorf("got %s", got)
	}

	for command, want := range map[string]string{
		"snmpget -t 0.2 -r 0 -v2c -c public":                       "Timeout",
		"snmpget -t 0.2 -r 0 -v1 -c lab":                           "Timeout",
		"snmpget " + strings.Replace(overV3, "auth-", "wrong-", 1): "Authentication failure",
		"snmpget " + strings.Replace(overV3, "priv-", "wrong-", 1): "Decryption error",
		"snmpget " + strings.Replace(overV3, "nms", "bob", 1):      "Unknown user name",
		"snmpget " + overV3 + " -l authNoPriv":                     "Unsupported security level",
		"snmpget " + overV3 + " -l noAuthNoPriv":                   "Unsupported security level",
		"snmpset " + overV2c:                                       "noAccess",
		"snmpset " + overV3:                                        "noAccess",
	} {
		variable := "sysLocation.0"
		if strings.HasPrefix(command, "snmpset") {
			variable += " s elsewhere"
		}
		if got, err := s.command(command, n.Address, variable).CombinedOutput(); err == nil || !strings.Contains(string(got), want) || strings.Contains(string(got), "Rack") {
			t.Errorf("%s: got %s, want %s", command, got, want)
		}
	}

	engine := ask[[]snmpAgent](t, n, "snmp", "list")[0].EngineID
	ask[any](t, n, "volume", "delete", "vol0", "--yes")
	must(t, n.Kill())
	must(t, c.Start())
	s.walkUntil(n, "snmpEngineBoots.0 = INTEGER: 2\n", `25.2.3.1.3.2 = STRING: "/huge"`)
	if got := s.run("snmpget -Oqv", overV3, "-e", engine, "-Z 1,1", n.Address, "sysName.0", "usmStatsNotInTimeWindows.0"); !regexp.MustCompile(`^n1\n[1-9]`).MatchString(got) {
		t.Errorf("a manager that knew it before the restart got %s", got)
	}
	if logs := c.Logs(); strings.Contains(logs, "sesame") || !strings.Contains(logs, "wrong priv passphrase") {
		t.Error("the log has a secret, or not why a manager was refused")
	}
}

type snmpAgent struct {
	Addresses []string
	EngineID  string `json:"engine_id"`
}

// startTrapReceiver returns what snmptrapd has logged so far, a trap on each line.
func startTrapReceiver(s netSNMP, address string, agents []snmpAgent) (traps func() []string) {
	t, dir := s.t, s.t.TempDir()
	settings := "authCommunity log lab\nauthUser log nms priv\nformat2 %P %b %v\\n\n"
	for _, a := range agents {
		settings += "createUser -e " + a.EngineID + " nms SHA-256 auth-sesame AES priv-sesame\n"
	}
	must(t, os.WriteFile(filepath.Join(dir, "settings"), []byte(settings), 0o600))
	daemon := s.command("snmptrapd -f -n -X -C -c", filepath.Join(dir, "settings"), "-Lf", filepath.Join(dir, "log"), address)
	must(t, daemon.Start())
	t.Cleanup(func() { _ = daemon.Wait() }) // the end of the test has killed it
	traps = func() []string {
		logged, _ := os.ReadFile(filepath.Join(dir, "log"))
		return strings.Split(string(logged), "\n")
	}
	must(t, testbed.Eventually(func() error {
		if logged := strings.Join(traps(), "\n"); !strings.Contains(logged, "NET-SNMP version") {
			return fmt.Errorf("snmptrapd has logged %q", logged)
		}
		return nil
	}))
	return traps
}

func TestSnmptrapdHearsOfEachFault(t *testing.T) {
	t.Parallel()
	s, to := newNetSNMP(t), testbed.Address(1)
	c := startCluster(t, 3, fmt.Sprintf("snmp: {community: lab, users: {name: nms, %s}, traps: [%s, {to: %[2]s, user: nms}]}", passphrases, to))
	n1, n3 := c.Nodes[0], c.Nodes[2]
	traps := startTrapReceiver(s, to, ask[[]snmpAgent](t, n1, "snmp", "list"))
	// heard waits for a trap in both versions, and fails if it has come twice.
	heard := func(name string, parts ...string) {
		t.Helper()
		for _, version := range []string{"community lab", "user nms"} {
			var found []string
			must(t, testbed.Eventually(func() error {
				found = slices.DeleteFunc(traps(), func(trap string) bool {
					return slices.ContainsFunc(append([]string{version, "::" + name}, parts...), func(part string) bool { return !strings.Contains(trap+"\t", part) })
				})
				if len(found) == 0 {
					return fmt.Errorf("no %s with %s and %q in\n%s", name, version, parts, strings.Join(traps(), "\n"))
				}
				return nil
			}))
			if len(found) > 1 || strings.Contains(found[0], "Wrong Type") {
				t.Errorf("got\n%s", strings.Join(found, "\n"))
			}
		}
	}
	about := func(subject string) string { return "sheafEventSubject.0 = STRING: " + subject + "\t" }
	ask[any](t, n3, "snmp", "test")
	heard("sheafTest\t", "["+n3.Address+"]", "sheafClusterName.0 = STRING: lab")

	client, err := testbed.Mount("vol0", n1.Address)
	must(t, err)
	defer client.Close()
	file, err := client.Create("f")
	must(t, err)
	for i := range uint64(15) {
		_, err = client.Write(file, i<<18, slices.Repeat([]byte{1}, 1<<18))
		must(t, err)
	}
	must(t, n1.Snapshot("before", "vol0"))
	ask[any](t, n1, "volume", "resize", "vol0", "4MiB")
	if printed, err := n1.Sheaf("snapshot", "restore-file", "vol0", "before", "f", "--to", "g", "--yes"); err == nil {
		t.Fatalf("a file was restored into a full volume: %s", printed)
	}
	ask[any](t, n1, "quota", "set", "vol0", "--tree", "/", "--hard-files", "2")
	must(t, n3.Kill())
	faults := func() {
		t.Helper()
		heard("sheafJobFailed\t", "sheafEventKind.0 = STRING: job_failed", "sheaf volume resize")
		heard("sheafNodeLost\t", about("n3"), "sheafEventSeverity.0 = INTEGER: critical(3)")
		heard("sheafVolumeDegraded\t", about("vol0"), "down on n3")
		heard("sheafVolumeNearlyFull\t", about("vol0"))
		heard("sheafProblemRaised\t", about("vol0:tree:1"), "STRING: quota_full")
	}
	faults()

	walked := s.walkUntil(c.Nodes[1], "sheafClusterNodesUp.0 = Gauge32: 2", "sheafVolumeHealth.1 = INTEGER: degraded(2)", "INTEGER: down(6)",
		"sheafVolumeStaleCopies.1 = Gauge32: 3", "sheafVolumePercentUsed.1 = Gauge32: 9", "STRING: node_lost", "STRING: volume_nearly_full")
	mib, err := os.ReadFile(sheafMIB())
	must(t, err)
	readable := regexp.MustCompile(`(?m)^(\w+) OBJECT-TYPE\n[^"]*(UNITS.*\n *)?MAX-ACCESS +read-only`).FindAllStringSubmatch(string(mib), -1)
	served := slices.Compact(regexp.MustCompile(`(?m)^SHEAF-MIB::\w+`).FindAllString(walked, -1))
	if len(readable) != len(served) {
		t.Errorf("the MIB has %d readable objects, and the agent has %d: %s", len(readable), len(served), served)
	}

	ask[any](t, n1, "volume", "resize", "vol0", "1GiB")
	ask[any](t, n1, "quota", "remove", "vol0", "--tree", "/")
	must(t, c.Start())
	heard("coldStart", "["+n3.Address+"]")
	heard("sheafProblemCleared\t", about("vol0:tree:1"))
	heard("sheafNodeLostCleared\t", about("n3"))
	heard("sheafVolumeNearlyFullCleared\t", about("vol0"))
	heard("sheafVolumeDegradedCleared\t", about("vol0"))
	faults()
}

func TestAnAgentOnEveryAddressAnswersFromTheOneAsked(t *testing.T) {
	t.Parallel()
	s := newNetSNMP(t)
	n, err := bed.NewNode("n1", `nodes: [{name: n1, address: ["0.0.0.0", "::"], cache: 32MiB,
  ports: {portmap: 0, nfs: 0, mount: 0, metrics: 0, https: 0, ssh: 0, snmp: 1161}}]
snmp: {community: lab}`)
	must(t, err)
	t.Cleanup(func() { must(t, n.Remove()) })
	_, err = n.Start()
	must(t, err)
	for address, from := range map[string]string{"127.0.0.7:1161": "[127.0.0.7]:1161", "udp6:[::1]:1161": "[::1]:1161"} {
		if got := s.run("snmpget -d", overV2c, address, "sysName.0"); !regexp.MustCompile(`Received .* from UDP\S* ` + regexp.QuoteMeta(from)).MatchString(got) {
			t.Errorf("%s: got %s", address, got)
		}
	}
}

func TestAnAgentServesBesideAnother(t *testing.T) {
	t.Parallel()
	s := newNetSNMP(t)
	other, err := net.ListenPacket("udp", "127.0.0.8:161")
	must(t, err)
	defer other.Close()
	n, err := bed.NewNode("n1", "nodes: [{name: n1, address: 127.0.0.8, cache: 32MiB, ports: {portmap: 0}}]\nsnmp: {community: lab}")
	must(t, err)
	t.Cleanup(func() { must(t, n.Remove()) })
	_, err = n.Start()
	must(t, err)
	picked := ask[[]snmpAgent](t, n, "snmp", "list")[0].Addresses[0]
	must(t, n.Stop())
	_, err = n.Start()
	must(t, err)
	if got := s.run("snmpget -Oqv", overV2c, picked, "sysName.0"); got != "n1\n" || !strings.Contains(n.Log(), "serving SNMP on a free port") {
		t.Errorf("%s answers %s, and logged\n%s", picked, got, n.Log())
	}
}
