package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptrace"
	"net/textproto"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// progressHeader in a request asks for interim responses (RFC 9110, 15.2), and in those holds an
// admin.Progress. So the final response keeps its status, and a client that does not ask sees nothing.
const progressHeader = "Sheaf-Progress"

// tellProgress returns the context in which to run a request's command.
func tellProgress(w http.ResponseWriter, r *http.Request) context.Context {
	if r.Header.Get(progressHeader) == "" || !r.ProtoAtLeast(1, 1) {
		return r.Context()
	}
	return admin.WithWatcher(r.Context(), func(p admin.Progress) {
		text, _ := json.Marshal(p) // its types can be encoded
		w.Header().Set(progressHeader, string(text))
		w.WriteHeader(http.StatusProcessing)
		w.Header().Del(progressHeader)
	})
}

// askProgress returns a request whose interim responses go to its context's watcher, if there is one.
func askProgress(r *http.Request) *http.Request {
	watcher := admin.Watcher(r.Context())
	if watcher == nil {
		return r
	}
	r.Header.Set(progressHeader, "1")
	return r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(_ int, header textproto.MIMEHeader) error {
			var p admin.Progress
			if json.Unmarshal([]byte(header.Get(progressHeader)), &p) == nil {
				watcher(p)
			}
			return nil
		},
	}))
}
