package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"patchcast/cmd/internal/cli"
)

// setAtLogin has the user's desktop run client web from the next login on, or no longer.
func setAtLogin(isOn bool, connection cli.Connection) error {
	if !isOn {
		place, err := removeLoginItem()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("--at-login: %w", err)
		}
		_, err = fmt.Printf("client web does not start at login. It is not in %s.\n", place)
		return err
	}
	command, err := loginCommand(connection)
	if err != nil {
		return err
	}
	place, err := addLoginItem(command)
	if err != nil {
		return fmt.Errorf("--at-login: %w", err)
	}
	_, err = fmt.Printf("client web starts at each login from now on. It is in %s.\n", place)
	return err
}

// loginCommand returns the command to run at login. It checks the settings now, since nobody would see an error then.
func loginCommand(c cli.Connection) ([]string, error) {
	if _, err := c.Config("proxy", c.Proxy); err != nil {
		return nil, err
	}
	program, err := os.Executable()
	command := []string{program, "web", "--no-open", "--wait"}
	if c.Proxy != "" {
		command = append(command, "--proxy", c.Proxy)
	}
	for _, file := range []struct{ flag, path string }{{"--token-file", c.TokenFile}, {"--ca-file", c.CAFile}} {
		if file.path != "" && err == nil {
			file.path, err = filepath.Abs(file.path)
			command = append(command, file.flag, file.path)
		}
	}
	return command, err
}
