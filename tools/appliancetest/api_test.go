package appliancetest

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

func TestTheAPIOfACluster(t *testing.T) {
	t.Parallel()
	need(t, curlNeeds)
	c := startClusterWith(t, 3, testbed.ClusterSpec{Floating: 1})
	alice := newAPIUser(t, c.Nodes[0], "alice", "--role", "admin")
	bob := newAPIUser(t, c.Nodes[1], "bob")

	checkDoors(t, c, alice)
	checkContract(t, c, alice, bob)
	checkRemoteCommandLine(t, c, alice, bob)
	checkRevocation(t, c, alice, bob)
	checkLossOfNodes(t, c, alice)
	checkGuessing(t, c, alice)
	checkTokensAreNotKept(t, c, alice, bob)
}

func checkDoors(t *testing.T, c *testbed.Cluster, alice apiUser) {
	me, err := user.Current()
	must(t, err)
	if who := ask[struct{ Name, Via string }](t, c.Nodes[0], "token", "whoami"); who.Name != me.Username || who.Via != "socket" {
		t.Errorf("on the socket %s is %+v", me.Username, who)
	}
	for i, n := range c.Nodes {
		version := []string{"--http1.1", "--http2", "--tls-max 1.2"}[i]
		must(t, alice.at(n.Address).curl("/v1/token/whoami", strings.Fields(version)...).is(200, `"node":"`+n.Name+`"`))
	}
	nobody := alice
	nobody.token = ""
	must(t, nobody.curl("/").is(200, "<html"))
	must(t, nobody.curl("/v1/openapi.json").is(401, "needs a token"))
	must(t, nobody.curl("/v1/cluster/status").is(401, "needs a token"))
	must(t, alice.curl("/debug/pprof/").is(404, ""))
	must(t, alice.curl("/v1/volume/lst").is(404, "did you mean /v1/volume/list?"))
	large := filepath.Join(t.TempDir(), "large")
	must(t, os.WriteFile(large, bytes.Repeat([]byte(" "), 300<<10), 0o600))
	must(t, alice.curl("/v1/volume/list", "--data-binary", "@"+large).is(400, "send at most 256KiB"))

	// An address that has its share of connections gets no more, and keeps nobody else out.
	greedy := tls.Dialer{
		NetDialer: &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(testbed.Address(7))}},
		Config:    &tls.Config{InsecureSkipVerify: true}, // it sends nothing
	}
	for i := range 33 {
		conn, err := greedy.DialContext(t.Context(), "tcp", strings.TrimPrefix(alice.server, "https://"))
		if (err == nil) != (i < 32) {
			t.Fatalf("connection %d: %v", i+1, err)
		} else if err == nil {
			defer conn.Close()
		}
	}
	must(t, alice.curl("/v1/token/whoami").is(200, "alice"))
}

// tour is a command, its request, and the status of its answer.
const tour = `
volume create   {"name":"home","size":"1G","stripes":1,"clients":["10.0.0.0/8"],"root_squash":false,"owner":"1:1"} 200
volume create   {"name":"home"} 409
volume create   {"name":"a b"} 400
volume show     {"volume":"hom"} 404
volume resize   {"volume":"home","size":2147483648} 200
volume rename   {"volume":"home","new_name":"users"} 200
volume autodelete {"volume":"users","below":"10%","keep":2,"yes":true} 200
export add      {"volume":"users","clients":["192.0.2.1"],"access":"ro"} 200
export set      {"volume":"users","rule":2,"position":1} 200
export remove   {"volume":"users","rule":1} 200
label on        {"volume":"users"} 200
label mkdir     {"volume":"users","path":"red","label":"s2:c1/i3"} 200
label set       {"volume":"users","path":"/","label":"s0/i15","recursive":true} 200
label set       {"volume":"users","path":"blue","label":"s1"} 404
label show      {"volume":"users","path":"red"} 200
acl show        {"volume":"users","path":"red"} 200
label off       {"volume":"users","yes":true} 200
label host add  {"clients":["192.0.2.0/24"],"label":"s1","trusted":true} 200
label host list {} 200
label host remove {"clients":["192.0.2.0/24"]} 200
limit set       {"volume":"users","clients":["192.0.2.0/24"],"together":true,"ops":100,"bytes":"1M"} 200
limit list      {} 200
limit remove    {"volume":"users"} 404
limit remove    {"volume":"users","clients":["192.0.2.0/24"],"together":true} 200
schedule add    {"volume":"users","name":"weekly","keep":2} 200
schedule list   {} 200
schedule remove {"volume":"users","name":"weekly"} 200
quota set       {"volume":"users","user":"1000","soft":"1G","hard":2147483648,"hard_files":"none","grace":"3d"} 200
quota set       {"volume":"users","default_group":true,"hard_files":100000} 200
quota set       {"volume":"users","tree":"red","hard":"1T"} 200
quota set       {"volume":"users","tree":"blue","hard":"1T"} 404
quota list      {"volume":"users"} 200
quota report    {"volume":"users","sort":"bytes","limit":5,"skip":1} 200
quota remove    {"volume":"users","tree":"red"} 200
snapshot create {"volume":"users","name":"a"} 200
snapshot create {"volume":"users","name":"b"} 200
snapshot rename {"volume":"users","name":"b","new_name":"c"} 200
snapshot diff   {"volume":"users","from":"a","to":"c"} 200
snapshot list   {"volume":"users"} 200
snapshot restore-file {"volume":"users","snapshot":"a","path":{"base64":"/w=="}} 404
volume clone    {"volume":"users","snapshot":"a","name":"copy"} 200
volume show     {"volume":"copy"} 200
volume delete   {"volume":"copy"} 428
volume delete   {"volume":"copy","yes":true} 200
volume restore  {"volume":"users","snapshot":"a","yes":true} 200
snapshot delete {"volume":"users","names":["c"],"yes":true} 200
snapshot lock   {"volume":"users","name":"a","until":"1h","yes":true} 200
volume check    {"volume":"users"} 200
job show        {"job":1} 200
job watch       {"job":1} 200
names           {"kind":"snapshot","volume":"users"} 200
top             {"count":1,"interval":0.5} 200
token create    {"name":"carol","role":"read-only","expires":"never"} 200
token list      {} 200
token revoke    {"name":"carol"} 200
key add         {"name":"carol","file":{"text":"ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhscHR4f"}} 200
key list        {} 200
key remove      {"name":"carol"} 200
config apply    {"file":{"text":"volumes: [{name: more}]"},"dry_run":true} 200
support bundle  {} 200
`

func checkContract(t *testing.T, c *testbed.Cluster, alice, bob apiUser) {
	contract := alice.contract()
	for i, step := range strings.Split(strings.TrimSpace(tour), "\n") {
		var status int
		opens, closes := strings.Index(step, "{"), strings.LastIndex(step, "}")+1
		_, err := fmt.Sscan(step[closes:], &status)
		must(t, err)
		contract.call(alice.at(c.Nodes[i%3].Address), strings.TrimSpace(step[:opens]), step[opens:closes], status)
	}
	for path, item := range contract.Paths.Map() {
		command := strings.ReplaceAll(strings.TrimPrefix(path, "/v1/"), "/", " ")
		switch {
		case item.Post.Extensions["x-sheaf-role"] == "admin":
			contract.call(bob, command, "{}", 403)
		case !contract.succeeded[path] && command != "event watch": // which has no end
			contract.call(bob, command, "{}", 200)
		}
	}
	t.Logf("%d of %d commands succeeded under the contract", len(contract.succeeded), contract.Paths.Len())
}

func checkRemoteCommandLine(t *testing.T, c *testbed.Cluster, alice, bob apiUser) {
	alice.sheaf(0, "far", "snapshot", "create", "vol0", "far")
	bob.sheaf(0, "far", "snapshot", "list", "vol0", "--ca-file", bob.caFile)
	bob.sheaf(1, "needs the admin role, and bob is read-only", "snapshot", "delete", "vol0", "far", "--yes")
	alice.sheaf(2, "add --yes", "volume", "delete", "vol0")
	file := filepath.Join(t.TempDir(), "token")
	must(t, os.WriteFile(file, []byte(alice.token+"\n"), 0o600))
	bob.sheaf(0, "You are alice", "token", "whoami", "--token-file", file)
	bob.sheaf(0, "You are alice, with the role admin, by https on node n3", "token", "whoami", "--server", "https://"+c.Nodes[2].Address+"/#token="+alice.token)

	stranger := alice
	stranger.token = alice.token[:39] + strings.Repeat("a", 32)
	stranger.sheaf(1, "nothing was sent: the server is not of the cluster that made this token", "volume", "list")
	alice.sheaf(1, "does not speak HTTPS", "volume", "list", "--server", "https://"+c.Nodes[0].Address+":9420")
}

func checkRevocation(t *testing.T, c *testbed.Cluster, alice, bob apiUser) {
	byCurl := bob.follow(bob.at(c.Nodes[1].Address).curlCommand("/v1/top", "-d", `{"interval":0.5}`))
	byCLI := bob.follow(bob.at(c.Nodes[2].Address).sheafCommand("event", "watch", "--json"))
	alice.sheaf(0, "Revoked token bob", "token", "revoke", bob.token)
	for _, n := range c.Nodes {
		must(t, bob.at(n.Address).curl("/v1/cluster/status").is(401, "revoked"))
	}
	if rest, status := byCurl(); status != 0 || !strings.Contains(rest, `{"error":{"code":"unauthenticated"`) {
		t.Errorf("curl's stream ended with status %d, and %s", status, rest)
	}
	if rest, status := byCLI(); status != 1 || !strings.Contains(rest, "sheaf: this token was revoked") {
		t.Errorf("the command line's stream ended with status %d, and %s", status, rest)
	}
}

// checkLossOfNodes leaves two nodes running.
func checkLossOfNodes(t *testing.T, c *testbed.Cluster, alice apiUser) {
	floating := alice.at(c.Floating[0])
	answersAt := func(text, path string, u apiUser) {
		t.Helper()
		must(t, testbed.Eventually(func() error { return u.curl(path, "--max-time", "10").is(200, text) }))
	}
	holder, err := c.AwaitHolder(c.Floating[0])
	must(t, err)
	answersAt(`"node":"`+holder.Name+`"`, "/v1/token/whoami", floating)
	watching := alice.follow(alice.at(holder.Address).sheafCommand("event", "watch", "--json"))
	must(t, holder.Stop())
	if rest, status := watching(); status != 1 || !strings.Contains(rest, "the node is stopping") {
		t.Errorf("a stream from a node that stops ended with status %d, and %s", status, rest)
	}
	alice.at(holder.Address).sheaf(1, "nothing was sent", "volume", "delete", "vol0", "--yes")
	answersAt("vol0", "/v1/volume/list", floating)

	// The last node starts alone, and so has never heard from a leader.
	must(t, testbed.Each(c.Others(holder), (*testbed.Node).Kill))
	last, started := alice.at(holder.Address), make(chan error)
	go func() { _, err := holder.Start(); started <- err }()
	answersAt(`"quorum":false`, "/v1/cluster/status", last)
	last.sheaf(1, "not healthy", "cluster", "status")
	last.sheaf(1, "cannot tell whether a token was revoked", "token", "list")
	_, err = c.Others(holder)[0].Start()
	must(t, err)
	must(t, <-started)
	answersAt("alice", "/v1/token/list", last)
}

func checkGuessing(t *testing.T, c *testbed.Cluster, alice apiUser) {
	alice = alice.at(c.Nodes[slices.IndexFunc(c.Nodes, (*testbed.Node).Running)].Address)
	for i := 0; ; i++ {
		forgetful := alice
		forgetful.token = fmt.Sprint("wrong", i)
		answer := forgetful.curl("/v1/token/whoami", "--interface", testbed.Address(7))
		if i >= 10 && answer.is(429, "try again in") == nil {
			break
		} else if err := answer.is(401, "not a token"); err != nil || i == 30 {
			t.Fatalf("attempt %d: %v", i+1, err)
		}
	}
	must(t, alice.curl("/v1/token/whoami").is(200, "alice"))
}

func checkTokensAreNotKept(t *testing.T, c *testbed.Cluster, users ...apiUser) {
	for _, n := range c.Nodes {
		if n.Running() {
			must(t, n.Kill())
		}
		kept := []byte(n.Log())
		for _, folder := range []string{"vldb", "logbook"} {
			must(t, filepath.WalkDir(filepath.Join(n.Dir, "data", folder), func(path string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() {
					return err
				}
				contents, err := os.ReadFile(path)
				kept = append(kept, contents...)
				return err
			}))
		}
		for _, u := range users {
			if secret := u.token[6:38]; bytes.Contains(kept, []byte(secret)) || !bytes.Contains(kept, []byte("alice")) {
				t.Errorf("%s keeps a token's secret, or not even its name", n.Name)
			}
		}
	}
}

func TestAnAdministratorsOwnCertificate(t *testing.T) {
	t.Parallel()
	need(t, curlNeeds)
	need(t, testbed.Needs{"openssl": "openssl"})
	certificate, key := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	issue := func(days string) {
		must(t, apiUser{t: t}.program("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-subj", "/CN=nas",
			"-addext", "subjectAltName=DNS:nas.example", "-days", days, "-out", certificate, "-keyout", key).Run())
	}
	issue("13")
	n := startCluster(t, 1, fmt.Sprintf("admin: {certificate: %q, key: %q}", certificate, key)).Nodes[0]
	alice := newAPIUser(t, n, "alice")
	alice.caFile = certificate
	must(t, alice.at("nas.example").curl("/v1/token/whoami", "--resolve", "nas.example:9423:"+n.Address).is(200, "alice"))
	alice.sheaf(1, "leave --ca-file out to go by the token", "token", "whoami", "--ca-file", certificate)

	fingerprint, err := alice.program("openssl", "x509", "-in", certificate, "-noout", "-fingerprint", "-sha256").Output()
	must(t, err)
	_, digits, _ := strings.Cut(string(fingerprint), "=")
	alice.sheaf(0, digits, "certificate", "show")

	says := func(want bool, text string, args ...string) {
		t.Helper()
		must(t, testbed.Eventually(func() error {
			printed, err := n.Sheaf(args...)
			if err == nil && strings.Contains(printed, text) != want {
				err = fmt.Errorf("%q has %q is %t:\n%s", args, text, !want, printed)
			}
			return err
		}))
	}
	says(true, "Warning: the HTTPS certificate of n1 expires at", "cluster", "status")
	says(true, "certificate_expiring", "event", "list")
	issue("15")
	says(false, "certificate", "cluster", "status")
}
