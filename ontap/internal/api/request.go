package api

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// worstEscape is the most bytes that JSON makes of one.
const worstEscape = len(`\u0000`)

// readRequest returns the request in an HTTP request's body.
func readRequest(c *admin.Command, w http.ResponseWriter, r *http.Request) (any, error) {
	request, limit := c.NewRequest(), maxRequest
	var uploads []*admin.Upload
	for _, p := range admin.Params(request) {
		if u := p.Upload(); u != nil {
			uploads, limit = append(uploads, u), limit+worstEscape*admin.MaxUpload
		}
	}
	if err := decode(http.MaxBytesReader(w, r.Body, int64(limit)), request); err != nil {
		return nil, &Error{Invalid, fmt.Sprintf("malformed request for %q: %s", c.Name, explainBody(err, request))}
	}
	for _, u := range uploads {
		if len(u.Text)+len(u.Base64) > admin.MaxUpload {
			return nil, &Error{Invalid, fmt.Sprintf("the file is too large: send at most %s", value.Size(admin.MaxUpload))}
		}
	}
	return request, nil
}

// decode reads one JSON object, or nothing. An unknown field is an error, so
// that an old server never ignores a part of what a new client asks.
func decode(body io.Reader, request any) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(request); err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	switch _, err := decoder.Token(); {
	case errors.Is(err, io.EOF):
		return nil
	case errors.As(err, new(*http.MaxBytesError)), errors.Is(err, os.ErrDeadlineExceeded):
		return err
	}
	return errors.New("something follows the JSON object: send only one")
}

// explainBody puts an error of package json in the API's terms.
func explainBody(err error, request any) string {
	const object = `send one JSON object, such as {"name": "home"}`
	if large, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return fmt.Sprintf("it is too large: send at most %s", value.Size(large.Limit))
	}
	wrong, mistyped := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case mistyped && wrong.Field != "":
		return fmt.Sprintf("%.80q cannot be this %.40s: %s has its type", wrong.Field, wrong.Value, documentPath)
	case mistyped, errors.As(err, new(*json.SyntaxError)), errors.Is(err, io.ErrUnexpectedEOF):
		return "the body is not a JSON object: " + object
	case errors.Is(err, os.ErrDeadlineExceeded):
		return "the body did not arrive in time: send it again"
	case strings.HasPrefix(err.Error(), "json: unknown field"):
		keys := []string{}
		for _, p := range admin.Params(request) {
			keys = append(keys, keyOf(p))
		}
		return fmt.Sprintf("%.100s: this server, of version %s, takes %q", strings.TrimPrefix(err.Error(), "json: "), admin.Version(), keys)
	}
	return fmt.Sprintf("%.300v", err)
}

// keyOf returns the name of a parameter in JSON.
func keyOf(p admin.Param) string { return strings.ReplaceAll(p.Flag, "-", "_") }
