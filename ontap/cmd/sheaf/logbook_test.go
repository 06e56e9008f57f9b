package main

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/vldb/replica"
)

// ranks sets $LEADER to the leader of the volume database, and $OTHER1 and so on to the other nodes.
func ranks(ts *testscript.TestScript, _ bool, _ []string) {
	var cluster struct {
		Leader string
		Nodes  []struct{ Name string }
	}
	until(ts, "a healthy cluster", func() bool {
		text, err := sheaf(ts, "cluster", "status", "--json").Output()
		return err == nil && json.Unmarshal(text, &cluster) == nil
	})
	ts.Setenv("LEADER", cluster.Leader)
	others := 0
	for _, n := range cluster.Nodes {
		if n.Name != cluster.Leader {
			others++
			ts.Setenv(fmt.Sprint("OTHER", others), n.Name)
		}
	}
}

// secretless DIR DATA TEXT... searches the files in DIR for the texts, and for the keys in the
// data folder of a node that is down. With neg it wants to find one.
func secretless(ts *testscript.TestScript, neg bool, args []string) {
	secrets := keysIn(ts, args[1])
	for _, text := range args[2:] {
		secrets[text] = []byte(text)
	}
	var found []string
	ts.Check(filepath.WalkDir(ts.MkAbs(args[0]), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		contents, err := os.ReadFile(path)
		contents = bytes.Join(bytes.Fields(contents), nil) // JSON may be indented
		for name, secret := range secrets {
			for _, form := range formsOf(secret) {
				if bytes.Contains(contents, []byte(strings.Join(strings.Fields(form), ""))) {
					found = append(found, path+" has "+name)
				}
			}
		}
		return err
	}))
	if neg != (len(found) > 0) {
		ts.Fatalf("found %q", found)
	}
	fmt.Fprintln(ts.Stdout(), strings.Join(found, "\n"))
}

func keysIn(ts *testscript.TestScript, data string) map[string][]byte {
	db, err := replica.Open(replica.Config{Dir: ts.MkAbs(data + "/vldb"), Log: slog.New(slog.DiscardHandler)})
	ts.Check(err)
	m := db.Map()
	ts.Check(db.Close())
	keys := map[string][]byte{"the admin key": m.Cluster.AdminKey[:]}
	for _, purpose := range []string{"ssh host key", "https authority", "https node n1", "https node n2", "https node n3"} {
		key, err := access.Derive(m.Cluster, purpose)
		ts.Check(err)
		keys["the "+purpose] = key[1:] // some lose a bit of the first byte
	}
	for _, v := range m.Volumes {
		keys["the handle key of "+v.Name], keys["the name key of "+v.Name] = v.HandleKey[:], v.NameKey[:]
	}
	for _, n := range m.Nodes {
		keys["the token of "+n.Name] = n.Token[:]
	}
	return keys
}

// formsOf returns what would show of a secret: raw, in hex, as a list of numbers, and in base64 at any alignment.
func formsOf(secret []byte) []string {
	numbers := strings.Trim(fmt.Sprintf("%d", secret), "[]")
	forms := []string{string(secret), hex.EncodeToString(secret), fmt.Sprintf("%X", secret), numbers, strings.ReplaceAll(numbers, " ", ",")}
	for skip := range 3 {
		whole := secret[skip:][:(len(secret)-skip)/3*3]
		forms = append(forms, base64.StdEncoding.EncodeToString(whole), base64.URLEncoding.EncodeToString(whole))
	}
	return forms
}
