package web

import (
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

func fetch(method, url, etag string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, url, nil)
	r.Header.Set("If-None-Match", etag)
	Handler().ServeHTTP(w, r)
	return w
}

func TestOnlyThePagesFilesAreServed(t *testing.T) {
	for _, c := range []struct {
		method, url, etag string
		status            int
	}{
		{"GET", "/", "", http.StatusOK},
		{"HEAD", "/main.js", "", http.StatusOK},
		{"GET", "/main.js", fetch("GET", "/main.js", "").Header().Get("ETag"), http.StatusNotModified},
		{"GET", "/main.js", fetch("GET", "/", "").Header().Get("ETag"), http.StatusOK},
		{"GET", "/lib/", "", http.StatusNotFound},
		{"GET", "/../web.go", "", http.StatusNotFound},
		{"POST", "/", "", http.StatusMethodNotAllowed},
	} {
		w := fetch(c.method, c.url, c.etag)
		if w.Code != c.status || w.Header().Get("Content-Security-Policy") != policy {
			t.Errorf("%+v: got %d with %v", c, w.Code, w.Header())
		}
	}
}

func TestEveryFileIsUsedAndEveryReferenceIsAFile(t *testing.T) {
	reference := regexp.MustCompile(`(?m)(?:^import .* from '|<(?:link|script) .*(?:href|src)=")([^'"]+)`)
	reached := map[string]bool{}
	var visit func(url string)
	visit = func(url string) {
		if reached[url] {
			return
		}
		reached[url] = true
		f := files()[url]
		if f.contentType == "" {
			t.Errorf("%s is missing, or has no type", url)
		}
		for _, m := range reference.FindAllSubmatch(f.contents, -1) {
			visit(path.Join(path.Dir(url), string(m[1])))
		}
	}
	visit("/")
	for url := range files() {
		if !reached[url] {
			t.Errorf("nothing refers to %s", url)
		}
	}
}

// A browser would find a renamed command only when somebody presses its button.
func TestThePageGivesCommandsOfTheTable(t *testing.T) {
	given := regexp.MustCompile(`\b(poll\(|follow\(|run\(|command: )'([a-z -]+)'`)
	found := 0
	for url, f := range files() {
		for _, m := range given.FindAllStringSubmatch(string(f.contents), -1) {
			found++
			switch c, how := admin.Named(m[2]), strings.TrimSuffix(m[1], "("); {
			case c == nil:
				t.Errorf("%s: there is no command %q", url, m[2])
			case c.Streams() != (how == "follow"):
				t.Errorf("%s: %s does not suit %q", url, how, c.Name)
			case how == "poll" && c.Effect != admin.Reads:
				t.Errorf("%s repeats %q, which does more than read", url, c.Name)
			}
		}
	}
	if found == 0 {
		t.Error("the page gives no command")
	}
}
