package api

import (
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/ontap/internal/access"
)

func TestURLsOfServers(t *testing.T) {
	token := string(newToken())
	for url, want := range map[string]string{
		"unix:///d/admin.sock":             "/d/admin.sock",
		"https://nas":                      "https://nas:9423",
		"HTTPS://[2001:db8::1]:443/":       "https://[2001:db8::1]:443",
		"https://nas:1/#token=" + token:    "https://nas:1",
		"https://nas/#token=" + token[:60]: "not a token",
		"http://nas/#token=" + token:       "never sent over plain HTTP",
		"https://" + token + "@nas":        "put the token in SHEAF_TOKEN",
		"https://nas/v1":                   "no user, path or query",
		"https://nas:70000":                "not a port",
		"nas.example:9423":                 "did you mean https://nas.example:9423?",
		"192.0.2.1":                        "did you mean https://192.0.2.1?",
		"https://":                         "not a server's URL",
		"https://nas:x/#token=" + token:    "not a server's URL",
		token:                              "not a server's URL",
	} {
		client, err := ClientFor(url)
		got := client.server()
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) || err == nil && got != want || access.Resembles(got) {
			t.Errorf("%s: got %q, want %q", url, got, want)
		}
	}
}
