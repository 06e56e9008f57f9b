package api

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"io"
	"net/http"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

const streamType = "application/jsonl"

// line is one line of a stream. An error is the last.
type line struct {
	Part  admin.Result `json:"part,omitempty"`
	Error *Error       `json:"error,omitempty"`
}

// stream sends a command's results as they come. An error before the first is left to the caller.
func stream(ctx context.Context, s *admin.Service, caller admin.Caller, c *admin.Command, request any, w http.ResponseWriter) error {
	begun := false
	send := func(l line) error {
		if !begun {
			setHeaders(w, streamType)
		}
		begun = true
		if err := json.NewEncoder(w).Encode(l); err != nil {
			return err
		}
		return http.NewResponseController(w).Flush()
	}
	err := s.Stream(ctx, caller, c, request, func(part admin.Result) error {
		if err := shutOut(ctx); err != nil {
			return err
		}
		return send(line{Part: part})
	})
	if err = cmp.Or(shutOut(ctx), err); err != nil && begun {
		_ = send(line{Error: ErrorOf(err)}) // the client may be what has gone
		return nil
	}
	return err
}

// readStream hands on each part. HTTP's chunks tell a stream that was cut from one that ended.
func (c Client) readStream(command *admin.Command, body io.Reader, each func(admin.Result) error) error {
	lines := bufio.NewScanner(body)
	lines.Buffer(nil, maxReply)
	for lines.Scan() && lines.Err() == nil {
		l := line{Part: command.NewResult()}
		if err := json.Unmarshal(lines.Bytes(), &l); err != nil {
			return c.unreadable(err)
		}
		if l.Error != nil {
			return l.Error
		}
		if err := each(l.Part); err != nil {
			return err
		}
	}
	if err := lines.Err(); err != nil {
		return c.explain(command, err)
	}
	return nil
}
