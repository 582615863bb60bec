"""From density and divergence to voids."""
