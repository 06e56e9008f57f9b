package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// commandAt holds every command that runs on a node, by its path.
var commandAt = func() map[string]*admin.Command {
	commands := map[string]*admin.Command{}
	for _, c := range admin.Commands {
		if c.Effect != admin.Offline {
			commands[pathOf(c)] = c
		}
	}
	return commands
}()

// Handler serves the commands, and their description.
func Handler(service func() *admin.Service) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == documentPath {
			setHeaders(w, "application/json")
			_, _ = w.Write(document()) // the client may have gone
			return
		}
		s := service()
		result, err := serve(s, admin.CallerOf(r.Context()), commandAt[r.URL.Path], w, r)
		switch {
		case errors.Is(err, context.Canceled) && shutOut(r.Context()) != nil:
			refuse(w, shutOut(r.Context()))
		case err != nil:
			refuse(w, err)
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
		hint := ": " + documentPath + " lists them all"
		if meant := plain.Closest(fmt.Sprintf("%.80s", r.URL.Path), slices.Sorted(maps.Keys(commandAt))); meant != "" {
			hint = " (did you mean " + meant + "?)"
		}
		return nil, &Error{NotFound, fmt.Sprintf("this server, of version %s, has no command at %.80q%s", admin.Version(), r.URL.Path, hint)}
	}
	if r.Method != http.MethodPost && (r.Method != http.MethodGet || c.Effect != admin.Reads) {
		return nil, &Error{Invalid, "send this command with POST"}
	}
	if r.URL.RawQuery != "" {
		return nil, &Error{Invalid, "send the arguments as a JSON object in the body, not in the URL"}
	}
	request, err := readRequest(c, w, r)
	if err != nil {
		return nil, err
	}
	if c.Streams() {
		return nil, stream(r.Context(), s, caller, c, request, w)
	}
	return s.Run(tellProgress(w, r), caller, c, request)
}
