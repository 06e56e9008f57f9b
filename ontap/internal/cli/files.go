package cli

import (
	"errors"
	"io"
	"os"
)

// open opens a file that the user has named.
func (p *Program) open(name string) (io.ReadCloser, error) {
	switch {
	case name == "-":
		return io.NopCloser(p.Stdin), nil
	case p.Remote:
		return nil, errors.New("over SSH a file comes from standard input: write - in its place, and paste it at the prompt or add <FILE to the ssh command")
	}
	return os.Open(name)
}
