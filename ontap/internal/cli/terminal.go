package cli

import (
	"bufio"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// maxAnswer bounds the bytes read in answer to a question.
const maxAnswer = 256

// Process returns the Program that has this process's files and terminal.
func Process() *Program {
	p := &Program{Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}
	if term.IsTerminal(int(os.Stdin.Fd())) { // a script's input is never taken for an answer
		p.Ask = func(question string) string {
			if plain.Print(os.Stderr, question) != nil {
				return ""
			}
			answer, _ := bufio.NewReader(io.LimitReader(os.Stdin, maxAnswer)).ReadString('\n')
			return answer
		}
	}
	if out := int(os.Stdout.Fd()); term.IsTerminal(out) {
		p.Size = func() (columns, lines int) {
			if columns, lines, _ = term.GetSize(out); columns == 0 || lines == 0 {
				return 80, 24
			}
			return columns, lines
		}
	}
	return p
}
