package main

import (
	"golang.org/x/sys/windows"
	"golang.org/x/sys/windows/registry"
)

const runKey, runName = `Software\Microsoft\Windows\CurrentVersion\Run`, "Patchcast"

func addLoginItem(command []string) (place string, err error) {
	return changeRunKey(func(key registry.Key) error {
		return key.SetStringValue(runName, windows.ComposeCommandLine(command))
	})
}

func removeLoginItem() (place string, err error) {
	return changeRunKey(func(key registry.Key) error { return key.DeleteValue(runName) })
}

func changeRunKey(change func(registry.Key) error) (place string, err error) {
	place = `HKEY_CURRENT_USER\` + runKey
	key, _, err := registry.CreateKey(registry.CURRENT_USER, runKey, registry.SET_VALUE)
	if err != nil {
		return place, err
	}
	defer key.Close()
	return place, change(key)
}
