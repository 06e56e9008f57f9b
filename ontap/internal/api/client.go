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
	"syscall"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
)

// Client sends commands to a node.
type Client struct {
	Socket string
	Remote *Remote // in place of Socket
}

func (c Client) server() string {
	if c.Remote != nil {
		return "https://" + c.Remote.address()
	}
	return c.Socket
}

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
			return fmt.Errorf("%q answered with HTTP status %d, and is probably not Sheaf: check the address and the port", c.server(), response.StatusCode)
		}
		return failure.Error
	}
	result := command.NewResult()
	if err := json.Unmarshal(reply, result); err != nil {
		return c.unreadable(err)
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
	if c.Remote != nil {
		request.URL.Scheme, request.URL.Host, request.Host = "https", c.Remote.address(), ""
		request.Header.Set("Authorization", "Bearer "+string(c.Remote.Token))
		transport.DialTLSContext = func(ctx context.Context, _, _ string) (net.Conn, error) { return c.Remote.dial(ctx) }
	}
	return transport.RoundTrip(askProgress(request))
}

func (c Client) explain(command *admin.Command, err error) error {
	switch {
	case errors.As(err, new(unreached)):
		return err
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no answer within %s", command.Timeout)
	case c.Remote != nil:
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, syscall.ENOTDIR):
		start := "sheaf serve"
		if c.Socket == datadir.Socket(datadir.Service) {
			start = "systemctl start sheaf"
		}
		return fmt.Errorf("no server is running at %q: start one with `%s`, or name its folder with --data", c.Socket, start)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %q: only root and the user who runs the server can give it commands: "+
			"try sudo, or --server with a token", c.Socket)
	}
	if command.Effect == admin.Changes {
		return fmt.Errorf("lost the server at %q, and the change may or may not have been made: %w: `sheaf audit list` tells", c.server(), err)
	}
	return fmt.Errorf("lost the server at %q: %w: try again, or ask another node", c.server(), err)
}

func (c Client) unreadable(err error) error {
	return fmt.Errorf("cannot read the answer from %q: %w: use the program of the server's release", c.server(), err)
}
