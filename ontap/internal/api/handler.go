package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// Handler serves every command that runs on a node.
func Handler(service func() *admin.Service) http.Handler {
	commands := map[string]*admin.Command{}
	for _, c := range admin.Commands {
		if c.Effect != admin.Offline {
			commands[pathOf(c)] = c
		}
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s := service()
		result, err := serve(s, admin.CallerOf(r.Context()), commands[r.URL.Path], w, r)
		switch {
		case err != nil:
			refuse(w, cmp.Or(shutOut(r.Context()), err))
		case result != nil: // or else it was a stream
			setHeaders(w, "application/json")
			if err := json.NewEncoder(w).Encode(result); err != nil {
				s.Log.Debug("an answer was not delivered", "path", r.URL.Path, "error", err)
			}
		}
	})
}

func setHeaders(w http.ResponseWriter, contentType string) {
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
}

func refuse(w http.ResponseWriter, err error) {
	e := ErrorOf(err)
	if setHeaders(w, "application/json"); e.Code == Unauthenticated {
		w.Header().Set("WWW-Authenticate", `Bearer realm="sheaf"`)
	}
	w.WriteHeader(statusOf[e.Code])
	_ = json.NewEncoder(w).Encode(ErrorReply{Error: e}) // the client may have gone
}

func serve(s *admin.Service, caller admin.Caller, c *admin.Command, w http.ResponseWriter, r *http.Request) (admin.Result, error) {
	if c == nil {
		return nil, &Error{NotFound, fmt.Sprintf("this server, of version %s, has no command at %.80q", admin.Version(), r.URL.Path)}
	}
	if r.Method != http.MethodPost && (r.Method != http.MethodGet || c.Effect != admin.Reads) {
		return nil, &Error{Invalid, "send this command with POST"}
	}
	if r.URL.RawQuery != "" {
		return nil, &Error{Invalid, "send the arguments as a JSON object in the body, not in the URL"}
	}
	request := c.NewRequest()
	if err := decode(http.MaxBytesReader(w, r.Body, maxRequest), request); err != nil {
		return nil, &Error{Invalid, fmt.Sprintf("malformed request for %q: %.300v", c.Name, err)}
	}
	if c.Streams() {
		return nil, stream(r.Context(), s, caller, c, request, w)
	}
	return s.Run(tellProgress(w, r), caller, c, request)
}

// decode reads one JSON object, or nothing. An unknown field is an error, so
// that an old server never ignores a part of what a new client asks.
func decode(body io.Reader, request any) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(request); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("something follows the JSON object")
	}
	return nil
}
