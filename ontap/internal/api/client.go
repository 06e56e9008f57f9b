package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"syscall"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
)

// Client sends commands to the node behind a Unix socket.
type Client struct{ Socket string }

// Run runs a command, and gives each its result, or every part if it streams. A refusal is an *Error.
func (c Client) Run(ctx context.Context, command *admin.Command, request any, each func(admin.Result) error) error {
	if command.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, command.Timeout)
		defer cancel()
	}
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	response, err := c.post(ctx, pathOf(command), body)
	if err != nil {
		return c.explain(command, err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK && command.Streams() {
		return c.readStream(command, response.Body, each)
	}
	reply, err := io.ReadAll(io.LimitReader(response.Body, maxReply))
	if err != nil {
		return c.explain(command, err)
	}
	if response.StatusCode != http.StatusOK {
		var failure ErrorReply
		if json.Unmarshal(reply, &failure) != nil || failure.Error == nil {
			return fmt.Errorf("%q answered with HTTP status %d, and is probably not Sheaf", c.Socket, response.StatusCode)
		}
		return failure.Error
	}
	result := command.NewResult()
	if err := json.Unmarshal(reply, result); err != nil {
		return fmt.Errorf("cannot read the answer from %q: %w", c.Socket, err)
	}
	return each(result)
}

func (c Client) post(ctx context.Context, path string, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://sheaf"+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	transport := &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return datadir.Dial(ctx, c.Socket) },
	}
	return transport.RoundTrip(askProgress(request))
}

func (c Client) explain(command *admin.Command, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("no server is running at %q: start one with `sheaf serve`, or name its folder with --data", c.Socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %q: only root and the user who runs the server can give it commands", c.Socket)
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no answer within %s", command.Timeout)
	}
	if command.Effect == admin.Changes {
		return fmt.Errorf("lost the server at %q, and the change may or may not have been made: %w", c.Socket, err)
	}
	return fmt.Errorf("lost the server at %q: %w", c.Socket, err)
}

// ClientFor returns the client of a server's URL.
func ClientFor(server string) (Client, error) {
	u, err := url.Parse(server)
	switch {
	case err == nil && u.Scheme == "unix" && u.Opaque+u.Host+u.Path != "":
		return Client{Socket: u.Opaque + u.Host + u.Path}, nil
	case err == nil && (u.Scheme == "http" || u.Scheme == "https"):
		return Client{}, errors.New("a network listener for commands is not in this release: " +
			"run this on the node, with --data DIR or --server unix:///DIR/admin.sock")
	}
	return Client{}, fmt.Errorf("%.80q is not a server's URL: write unix:///DIR/admin.sock, or use --data DIR", server)
}
