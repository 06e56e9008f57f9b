package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// SecretVariable holds the cluster's secret if the file names no secret_file.
const SecretVariable = "SHEAF_SECRET"

// Lengths of a secret, in bytes.
const (
	minSecret  = 8
	goodSecret = 16
)

const makeSecret = "make one with `(umask 077; head -c 32 /dev/urandom | base64 >FILE)`"

// Secret returns the cluster's secret without the white space around it, or nil
// for a single node that was given none.
func (c *Config) Secret() (secret []byte, warnings []string, err error) {
	secret, source := []byte(os.Getenv(SecretVariable)), SecretVariable
	if c.SecretFile != "" {
		source = fmt.Sprintf("%q", c.SecretFile)
		secret, err = readBounded(c.SecretFile)
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = cause.Err
		}
		if err != nil {
			return nil, nil, fmt.Errorf("cannot read the secret_file %s: %w", source, err)
		}
		if info, err := os.Stat(c.SecretFile); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
			warnings = append(warnings, fmt.Sprintf("every user of this machine can read the secret in %s, and so all volumes: use chmod o-r", source))
		}
	}
	switch secret = bytes.TrimSpace(secret); {
	case len(secret) == 0 && c.SecretFile == "" && len(c.Nodes) == 1:
		return nil, nil, nil
	case len(secret) == 0 && c.SecretFile == "":
		return nil, nil, fmt.Errorf("a cluster of several nodes needs a shared secret: %s, copy it to every node and name it as secret_file, or set %s",
			makeSecret, SecretVariable)
	case len(secret) < minSecret:
		return nil, nil, fmt.Errorf("the secret in %s is too short, with %d bytes where %d are the least: %s", source, len(secret), minSecret, makeSecret)
	case len(secret) < goodSecret:
		warnings = append(warnings, fmt.Sprintf("the secret in %s has fewer than %d bytes, and may be guessed: %s", source, goodSecret, makeSecret))
	}
	return secret, warnings, nil
}
