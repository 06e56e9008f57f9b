// Package web is the administrator's page: static files, embedded in the program.
//
// The files hold no data, so they are served to anybody. The page gets all that it shows from
// the API, with the user's token. It builds its elements through the DOM, and its policy
// makes the browser refuse markup from a string, so no name of a file or client can become code.
package web

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"sync"
	"time"
)

//go:embed static
var static embed.FS

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Package mime would ask this machine's tables, and a browser refuses a module of the wrong type.
var contentTypes = map[string]string{
	".html": "text/html; charset=utf-8",
	".css":  "text/css; charset=utf-8",
	".js":   "text/javascript; charset=utf-8",
	".svg":  "image/svg+xml",
}

type file struct {
	contents          []byte
	contentType, etag string
}

// files holds each file by the path of its URL.
var files = sync.OnceValue(func() map[string]file {
	all := map[string]file{}
	err := fs.WalkDir(static, "static", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		contents, err := static.ReadFile(name)
		sum := sha256.Sum256(contents)
		url := strings.TrimSuffix(strings.TrimPrefix(name, "static"), "index.html")
		all[url] = file{contents, contentTypes[path.Ext(name)], fmt.Sprintf(`"%x"`, sum[:12])}
		return err
	})
	if err != nil {
		panic(err) // they are part of the program
	}
	return all
})

// Handler serves the page at /, and its files below.
func Handler() http.Handler { return http.HandlerFunc(serve) }

func serve(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Cross-Origin-Resource-Policy", "same-origin")
	f, found := files()[r.URL.Path]
	switch {
	case !found:
		http.Error(w, "There is nothing here. The web page is at /, and /v1/openapi.json describes the API.", http.StatusNotFound)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "The web page is only read. Send commands to /v1/NOUN/VERB.", http.StatusMethodNotAllowed)
	default:
		header.Set("Content-Type", f.contentType)
		header.Set("ETag", f.etag)
		header.Set("Cache-Control", "no-cache") // so that an upgrade never mixes old modules with new
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(f.contents))
	}
}
